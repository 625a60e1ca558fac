package archive_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/syncpoint-go/syncpoint/internal/coord/archive"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Results finish in another order than they began, and lie in several files and in memory.
func TestEachSearchFindsWhatAScanOfAllResultsFinds(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	oneOf := func(texts ...string) string { return texts[random.IntN(len(texts))] }
	a, began := open(t, t.TempDir()), time.Now().Add(-time.Hour)
	moment := func() time.Time { return began.Add(time.Duration(random.IntN(20_000)) * time.Millisecond) }
	var all []protocol.Result
	const count = 3000
	for i := range uint64(count) {
		ms := moment().UnixMilli()
		r := protocol.Result{
			ID:      oneOf("order-", "pay-", "é") + fmt.Sprint(i),
			Attempt: fmt.Sprintf("%08x-%04x-7000-8000-%012d", ms>>16, ms&0xffff, i), Finished: true,
			Outcome:  protocol.Outcome(oneOf("committed", "rolled_back")),
			Branches: []protocol.BranchResult{{Agent: oneOf("a", "b"), Op: oneOf("x", "y", "z")}},
			Labels:   protocol.LabelsOf(map[string]string{"customer": fmt.Sprint(random.IntN(40)), "shop": oneOf("north", "south")}),
		}
		all = append(all, r)
		a.Add(
			[]*format.Entry{{Finished: &format.Finished{Result: r}}},
			protocol.Sighting{Position: protocol.Position{Sequence: i + 1}},
			began.Add(5*time.Minute+time.Duration(i)*time.Second),
		)
		if i%230 == 0 {
			check(t, a.Flush())
		}
	}
	slices.SortFunc(all, func(x, y protocol.Result) int { return strings.Compare(y.Attempt, x.Attempt) })

	found := 0
	for range 300 {
		filter := protocol.Filter{
			IDPrefix: oneOf("", "", "order-", "pay-1", "é2", "zebra"), Agent: oneOf("", "a", "nobody", ""),
			Op: oneOf("", "x"), Outcome: protocol.Outcome(oneOf("", "committed")),
			Labels: protocol.LabelsOf([]map[string]string{nil, nil, {"customer": "7"}, {"customer": "8", "shop": "north"}}[random.IntN(4)]),
		}
		since := moment()
		if random.IntN(2) == 0 {
			filter.Since, filter.Until = since, since.Add(5*time.Second)
		}
		search := engine.NewSearch(filter)
		var want, got []string
		for _, r := range all {
			if r.Attempt >= search.From && r.Attempt < search.Below && search.Selects(&r) {
				want = append(want, r.Attempt)
			}
		}
		query := archive.Query{
			From: search.From, Below: search.Below, Limit: 50,
			Outcome: filter.Outcome, IDPrefix: filter.IDPrefix, Terms: search.Terms,
		}
		for more := true; more; {
			page, err := a.List(query)
			check(t, err)
			for _, pointer := range page {
				query.Below = pointer.Attempt
				got = append(got, pointer.Attempt)
			}
			more = len(page) == query.Limit
		}
		found += len(want)
		if !slices.Equal(got, want) {
			t.Fatalf("%+v finds %d, and should find %d", filter, len(got), len(want))
		}
	}
	if found < count {
		t.Errorf("the searches found only %d", found)
	}
}

func TestIndexOfTheFirstReleaseIsDroppedToBeRebuilt(t *testing.T) {
	dir := t.TempDir()
	a := open(t, dir)
	add(t, a, "id", 1, 0)
	check(t, a.Close())
	db, err := bbolt.Open(files(t, dir)[0], 0o600, nil)
	check(t, err)
	check(t, db.Update(func(tx *bbolt.Tx) error {
		meta := tx.Bucket([]byte("meta"))
		check(t, tx.DeleteBucket([]byte("term")))
		return meta.Put([]byte("meta"), []byte(strings.Replace(string(meta.Get([]byte("meta"))), `"version":2`, `"version":1`, 1)))
	}))
	check(t, db.Close())

	a = open(t, dir)
	page, err := a.List(archive.Query{Below: uuid.Max.String(), Limit: 1})
	check(t, err)
	if len(page) > 0 || a.Position().Sequence != 0 {
		t.Errorf("it still has %d results, and will read the journal from %d", len(page), a.Position().Sequence)
	}
}
