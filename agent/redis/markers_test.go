package redis_test

import (
	"strconv"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
)

func TestASweepCostsWhatItDeletesAndNotWhatStays(t *testing.T) {
	t.Parallel()
	const markers = 2100
	ctx, client := t.Context(), newClient(t)
	h := open(t, client)
	for n := range markers {
		h.MustMark(resourcetest.Key(n), committed)
	}
	commands := func() int {
		count, err := strconv.Atoi(client.InfoMap(ctx, "stats").Item("Stats", "total_commands_processed"))
		must(t, err)
		return count
	}
	before := commands()
	h.MustSweep(resourcetest.Watermark(10))
	if cost := commands() - before; cost > 100 {
		t.Errorf("sweeping 10 markers took %d commands", cost)
	}

	h.MustSweep(resourcetest.Watermark(markers - 1))
	wantEqual(t, "the markers left", client.HLen(ctx, "syncpoint:test.stock:markers").Val(), 1)
	wantEqual(t, "the size of their index", client.ZCard(ctx, "syncpoint:test.stock:closed").Val(), 1)
}
