package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

func TestHTTPBeyondLoopbackWithoutATokenIsRefusedBeforeAnythingStarts(t *testing.T) {
	t.Setenv(process.TokenVariable, " ")
	// No socket can have this port, so nothing is bound even if the guard fails.
	const address = "0.0.0.0:99999"
	dir := filepath.Join(t.TempDir(), "data")
	start(t, nil, "serve", "--data", dir, "--listen", "127.0.0.1:0", "--http", address).exits(2, process.TokenVariable)
	if _, err := os.Stat(dir); err == nil {
		t.Error("the data folder was made")
	}
	start(t, nil, "demo", "--console", address).exits(2, process.TokenVariable)
	start(t, nil, "demo", "--console="+address).exits(2, process.TokenVariable)
	start(t, nil, "demo", address).exits(2)
}
