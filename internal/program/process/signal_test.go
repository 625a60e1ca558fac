//go:build unix

package process

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
)

func TestTheFirstSignalDrainsAndTheSecondExits(t *testing.T) {
	const childVariable = "SYNCPOINT_TEST_SIGNALLED"
	if os.Getenv(childVariable) != "" {
		ctx, stop := SignalContext(t.Context())
		defer stop()
		_ = syscall.Kill(os.Getpid(), syscall.SIGTERM)
		<-ctx.Done()
		fmt.Println(context.Cause(ctx))
		_ = syscall.Kill(os.Getpid(), syscall.SIGINT)
		// A drain that lasts for as long as the parent does.
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run", t.Name())
	child.Env = append(os.Environ(), childVariable+"=1")
	if _, err := child.StdinPipe(); err != nil {
		t.Fatal(err)
	}
	output, err := child.CombinedOutput()
	if child.ProcessState.ExitCode() != ExitUnknown || string(output) != "signal: terminated\nsecond signal: exiting without draining\n" {
		t.Errorf("got %q, %v", output, err)
	}
}
