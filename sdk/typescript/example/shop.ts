// The TypeScript service of the example. It writes an order, and has the Go service in bank/ take the payment, in one transaction.
import { randomUUID } from "node:crypto";
import { connect } from "@nats-io/transport-node";
import { trace } from "@opentelemetry/api";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-proto";
import { resourceFromAttributes } from "@opentelemetry/resources";
import { BatchSpanProcessor, NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import pg from "pg";
import { Client, operation, postgresAgent } from "syncpoint";

const debit = operation("bank", "debit", { account: "string", cents: "bigint" }, "bigint");
const order = operation("shop", "order", { item: "string" });

const provider = new NodeTracerProvider({
  resource: resourceFromAttributes({ "service.name": "shop" }),
  spanProcessors: process.env.OTEL_EXPORTER_OTLP_ENDPOINT ? [new BatchSpanProcessor(new OTLPTraceExporter())] : [],
});
provider.register();
const tracer = trace.getTracer("shop");

const database = { connectionString: process.env.DATABASE_URL };
const pool = new pg.Pool(database);
await pool.query("CREATE TABLE IF NOT EXISTS orders (id text PRIMARY KEY, item text NOT NULL)");
await pool.end();

const nats = await connect({ servers: process.env.NATS_URL, maxReconnectAttempts: -1 });
const shop = postgresAgent(nats, "shop", database).handle(order, async ({ item }, { id, tx }) => {
  const span = tracer.startSpan("write the order");
  await tx.query("INSERT INTO orders VALUES ($1, $2)", [id, item]).finally(() => span.end());
});
await shop.start();

try {
  await tracer.startActiveSpan("checkout", async (span) => {
    const branches = [order({ item: "pen" }), debit({ account: "alice", cents: 250n })];
    const result = await new Client(nats).commit(randomUUID(), branches).finally(() => span.end());
    console.log(`alice has ${String(debit.resultOf(result))} cents left, in trace ${span.spanContext().traceId}`);
  });
} finally {
  await shop.stop();
  await nats.close();
  await provider.shutdown();
}
