package dbtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// standbyName is what a PostgreSQL server waits for once it has had a standby.
const standbyName = "follower"

// AddStandby gives a PostgreSQL server a synchronous standby, and returns that once it has
// confirmed a commit. From then on no commit is acknowledged without a standby.
func (s *Server) AddStandby(ctx context.Context) (*Server, error) {
	primary, ok := s.engine.(postgres)
	if !ok {
		return nil, errors.New("only PostgreSQL has standbys here")
	}
	if err := s.administer(ctx, "ALTER SYSTEM SET synchronous_standby_names = "+standbyName, "SELECT pg_reload_conf()"); err != nil {
		return nil, err
	}
	source := fmt.Sprintf("host=127.0.0.1 port=%d user=postgres application_name=%s", s.port, standbyName)
	s.standby = &Server{kind: s.kind, engine: s.engine, options: append([]string{"--wal_retrieve_retry_interval=100ms"}, s.options...)}
	err := s.standby.create(ctx, func(dir string) []string {
		return []string{
			filepath.Join(primary.bin, "pg_basebackup"), "--dbname", source, "--pgdata", filepath.Join(dir, "data"),
			"--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest",
		}
	})
	if err != nil {
		return nil, fmt.Errorf("add a standby: %w", err)
	}
	return s.standby, s.administer(ctx, "SET synchronous_commit = on", "SELECT pg_logical_emit_message(true, 'test', '')")
}

// Standby gives the server's present standby.
func (s *Server) Standby() *Server { return s.standby }

// FailOver kills a PostgreSQL server, throws its data away, and promotes its standby at the same
// address. That has what it had received, and gets a standby of its own.
func (s *Server) FailOver(ctx context.Context) error {
	s.Kill()
	s.standby.Kill()
	if err := os.RemoveAll(s.dir); err != nil {
		return err
	}
	s.dir, s.standby = s.standby.dir, nil
	// It would otherwise follow itself.
	if err := s.Restart(ctx, "--primary_conninfo="); err != nil {
		return err
	}
	s.options = s.options[:len(s.options)-1]
	if err := s.administer(ctx, "SELECT pg_promote()"); err != nil {
		return err
	}
	_, err := s.AddStandby(ctx)
	return err
}

// KeepWAL is the option of a server whose standby may be away for a while.
const KeepWAL = "--wal_keep_size=1GB" //nolint:gosec // It is no credential.
