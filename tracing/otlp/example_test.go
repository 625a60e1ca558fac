package otlp_test

import (
	"context"
	"log"

	"github.com/syncpoint-go/syncpoint/tracing/otlp"
)

// With OTEL_EXPORTER_OTLP_ENDPOINT set, clients, agents and coordinators then export their spans.
func ExampleSetup() {
	ctx := context.Background()
	shutdown, err := otlp.Setup(ctx, "shop")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = shutdown(ctx) }()
}
