package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

// sentinelAddress is what go-redis gives as the address of a client from NewFailoverClient.
const sentinelAddress = "FailoverClient"

var (
	errPromoted = couldLose("it was promoted from a replica, which may have missed some",
		"check its data, restart it, and delete the field promoted of the hash syncpoint:NAMESPACE.AGENT:store")
	errRewriting = errors.New("the append-only file is being written anew, " +
		"and may be the server's first, which keeps nothing until it is complete")
)

func couldLose(why, remedy string) error {
	return fmt.Errorf("%w: Redis could lose commits, as %s: %s, or set Config.AcceptLoss", resource.ErrIncompatible, why, remedy)
}

// checkServer refuses a server before anything is written to it.
func (s *store) checkServer(ctx context.Context) error {
	if !s.acceptLoss && s.client.Options().Addr == sentinelAddress {
		return couldLose("Sentinel fails over to asynchronous replicas", "connect to the server itself")
	}
	switch text, err := s.client.Info(ctx, "server").Result(); {
	case err == nil:
		if err := checkKind(parseInfo(text)); err != nil {
			return err
		}
	case !isForbidden(err):
		return err
	}
	if s.acceptLoss {
		return nil
	}
	return s.checkDurability(ctx, s.client.Pipeline())
}

func checkKind(info map[string]string) error {
	major, _, _ := strings.Cut(info["redis_version"], ".")
	if release, _ := strconv.Atoi(major); release < 7 {
		return fmt.Errorf("%w: the server is Redis %s: upgrade it to 7.0 or later", resource.ErrIncompatible, info["redis_version"])
	}
	if mode := cmp.Or(info["redis_mode"], info["server_mode"]); mode != "standalone" {
		return fmt.Errorf("%w: Redis runs in %s mode: use a standalone server, where work and its marker commit together",
			resource.ErrIncompatible, mode)
	}
	return nil
}

// checkDurability sends the pipeline, with the questions whose answers show that it is on disk.
func (s *store) checkDurability(ctx context.Context, pipe goredis.Pipeliner) error {
	config := goredis.NewMapStringStringCmd(ctx, "config", "get",
		"appendonly", "appendfsync", "no-appendfsync-on-rewrite", "maxmemory-policy")
	_ = pipe.Process(ctx, config) // It only queues.
	status := pipe.Info(ctx, "server", "persistence", "replication")
	_, failure := pipe.Exec(ctx)
	switch err := cmp.Or(config.Err(), status.Err()); {
	case isForbidden(err):
		return couldLose(fmt.Sprintf("its settings cannot be read (%v)", err), "allow CONFIG GET and INFO")
	case err != nil:
		return err
	case failure != nil && status.Val() == "": // The pipeline was never sent.
		return failure
	}
	info := parseInfo(status.Val())
	err := cmp.Or(s.checkLog(info), checkSettings(config.Val()))
	switch {
	case info["role"] != "master":
		return couldLose("it is a replica", "connect to the primary")
	case info["second_repl_offset"] != "-1":
		// Redis forgets its promotion when it restarts, or after an hour without replicas.
		return errors.Join(errPromoted, s.client.HSet(ctx, s.prefix+"store", "promoted", info["master_replid2"]).Err())
	}
	return err
}

func checkSettings(config map[string]string) error {
	for _, need := range [][2]string{{"appendonly", "yes"}, {"appendfsync", "always"}, {"no-appendfsync-on-rewrite", "no"}} {
		if name, want := need[0], need[1]; config[name] != want {
			return couldLose(fmt.Sprintf("%s is %q", name, config[name]), "set it to "+want)
		}
	}
	// The volatile policies evict only keys that expire, which markers never do.
	if policy := config["maxmemory-policy"]; policy != "noeviction" && !strings.HasPrefix(policy, "volatile-") {
		return couldLose(fmt.Sprintf("maxmemory-policy is %q, which evicts markers", policy), "set it to noeviction")
	}
	return nil
}

// checkLog waits out the rewrite that follows turning appendonly on. INFO does not tell it from
// a routine one, so a rewrite is trusted only in a process that was seen to log without one.
func (s *store) checkLog(info map[string]string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case info["aof_enabled"] != "1":
		s.loggingRun = ""
	case info["aof_rewrite_in_progress"] == "0" && info["aof_rewrite_scheduled"] == "0":
		s.loggingRun = info["run_id"]
	case s.loggingRun != info["run_id"]:
		return errRewriting
	}
	return nil
}

func isForbidden(err error) bool {
	return goredis.HasErrorPrefix(err, "NOPERM") || goredis.HasErrorPrefix(err, "unknown command")
}

func parseInfo(text string) map[string]string {
	info := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		info[name] = value
	}
	return info
}
