package sqlite_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func Example() {
	dir, _ := os.MkdirTemp("", "notes")
	defer func() { _ = os.RemoveAll(dir) }()
	local.Main(func(ctx context.Context, d *local.Deployment) error {
		file, err := sqlite.Open(filepath.Join(dir, "notes.db"))
		if err != nil {
			return err
		}
		defer func() { _ = file.DB().Close() }()
		if _, err := file.DB().ExecContext(ctx, "CREATE TABLE notes (text TEXT)"); err != nil {
			return err
		}
		notes := agent.New(d.Conn, "notes", file, agent.Config{})
		agent.Handle(notes, "add", func(ctx context.Context, tx sqlite.Tx, text string) (bool, error) {
			_, err := tx.ExecContext(ctx, "INSERT INTO notes VALUES (?)", text)
			return true, err
		})
		if err := d.Start(ctx, notes); err != nil {
			return err
		}
		result, err := d.Client.Commit(ctx, "", protocol.Call("notes", "add", "hello"))
		if err == nil {
			fmt.Println(result.Outcome, "as last agent:", result.Branches[0].LastAgent)
		}
		return err
	})
	// Output: committed as last agent: true
}
