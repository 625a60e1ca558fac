import { type Agent, operation, type Tx } from "syncpoint";

const change = { key: "string", amount: "bigint" } as const, total = { total: "bigint" } as const;

export const counterOperations = (agent: string) => ({
  add: operation(agent, "add", change, total),
  read: operation(agent, "read", { key: "string" }, total),
  refuse: operation(agent, "refuse", change),
  fail: operation(agent, "fail", change),
});

export async function addTo(tx: Tx, key: string, amount: bigint): Promise<{ total: bigint }> {
  const { rows } = await tx.query<{ total: string }>(
    "INSERT INTO counters AS stored VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET total = stored.total + $2 RETURNING total",
    [key, amount]);
  return { total: BigInt(rows[0]?.total ?? 0) };
}

export async function totalOf(tx: Tx, key: string): Promise<bigint> {
  return BigInt((await tx.query<{ total: string }>("SELECT total FROM counters WHERE name = $1", [key])).rows[0]?.total ?? 0);
}

export function serveCounters(agent: Agent<{ tx: Tx }>, { add, read }: ReturnType<typeof counterOperations>): Agent<{ tx: Tx }> {
  return agent
    .handle(add, ({ key, amount }, { tx }) => addTo(tx, key, amount), { compensate: ({ key, amount }, { tx }) => addTo(tx, key, -amount) })
    .handle(read, async ({ key }, { tx }) => ({ total: await totalOf(tx, key) }), { readOnly: true });
}
