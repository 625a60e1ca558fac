package proctest

import (
	"context"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
)

// CoordinatorOn gives `coord serve` on an existing NATS. Its data is in the folder that
// [Deployment.Path] gives for its name.
func (d *Deployment) CoordinatorOn(ctx context.Context, name, urls string, flags ...string) (*Process, error) {
	return d.Server(ctx, name, slices.Concat([]string{d.commands.Coord, "serve", "--nats", urls, "--data", d.Path(name)}, flags)...)
}

// Path gives the path of a name in the deployment's folder.
func (d *Deployment) Path(name string) string { return filepath.Join(d.dir, name) }

var claimLine = regexp.MustCompile(`owns the shard" shard=(\d+) .*sequence=(\d+)`)

// Claims gives the journal sequences at which a coordinator has claimed the shard, oldest
// first. They come from its log, since a status does not say which process answers.
func (p *Process) Claims(shard int) []uint64 {
	var claims []uint64
	for _, match := range claimLine.FindAllStringSubmatch(p.Log(), -1) {
		if sequence, err := strconv.ParseUint(match[2], 10, 64); err == nil && match[1] == strconv.Itoa(shard) {
			claims = append(claims, sequence)
		}
	}
	return claims
}

// Owner gives the coordinator that claimed the shard last, or nil if none has.
func Owner(shard int, coordinators ...*Process) (owner *Process) {
	var latest uint64
	for _, p := range coordinators {
		if claims := p.Claims(shard); len(claims) > 0 && slices.Max(claims) > latest {
			owner, latest = p, slices.Max(claims)
		}
	}
	return owner
}
