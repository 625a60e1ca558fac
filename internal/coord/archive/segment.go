package archive

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"
	bbolterrors "go.etcd.io/bbolt/errors"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// formatVersion is that of the files. Files of another version are rebuilt.
const formatVersion = 2

var (
	idBucket      = []byte("id")
	attemptBucket = []byte("attempt")
	termBucket    = []byte("term")
	metaBucket    = []byte("meta")

	errLocked = errors.New("the file is in use")
)

// item is the stored value for an attempt: the sequence, the time in milliseconds and the commit bits, in eight
// bytes each, then the outcome's number and a flag for "has an id". In a file, the id follows the item.
type item [26]byte

var outcomes = [...]protocol.Outcome{protocol.Committed, protocol.RolledBack, protocol.Completed, protocol.Compensated, protocol.Damaged}

func newItem(sequence uint64, at time.Time, finished *format.Finished) item {
	var it item
	binary.BigEndian.PutUint64(it[0:], sequence)
	binary.BigEndian.PutUint64(it[8:], uint64(at.UnixMilli()))
	binary.BigEndian.PutUint64(it[16:], finished.Commits)
	it[24] = byte(slices.Index(outcomes[:], finished.Result.Outcome)) //nolint:gosec // There are five.
	if !finished.Nameless {
		it[25] = 1
	}
	return it
}

func (it item) time() time.Time {
	return time.UnixMilli(int64(binary.BigEndian.Uint64(it[8:]))) //nolint:gosec // It was written as signed.
}

func (it item) outcome() protocol.Outcome { return outcomes[int(it[24])%len(outcomes)] }
func (it item) named() bool               { return it[25] == 1 }

func (it item) pointer(attempt uuid.UUID) kernel.Pointer {
	return kernel.Pointer{
		Attempt: attempt.String(), Sequence: binary.BigEndian.Uint64(it[0:]),
		Outcome: it.outcome(), Commits: binary.BigEndian.Uint64(it[16:]),
	}
}

// segment is one file. Its name is the time of its first write.
type segment struct {
	db            *bbolt.DB
	start, newest time.Time
	position      protocol.Sighting
	// highest sorts at or after every id in the file. Generated ids increase, so most lookups of a new id need no
	// read.
	highest atomic.Pointer[string]
}

type meta struct {
	Version  int               `json:"version"`
	Position protocol.Sighting `json:"position"`
	Newest   time.Time         `json:"newest"`
}

// guarded runs do, and turns the panics that bbolt raises for a damaged file into errors.
func guarded(do func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("a file is damaged: %v", value)
		}
	}()
	return do()
}

func openSegment(path string) (*segment, error) {
	start, err := strconv.ParseInt(strings.TrimSuffix(filepath.Base(path), ".index"), 10, 64)
	if err != nil {
		return nil, err
	}
	s := &segment{start: time.UnixMilli(start), newest: time.UnixMilli(start)}
	s.highest.Store(new(""))
	err = guarded(func() (err error) {
		// A large first mapping spares readers the pauses of growing it.
		s.db, err = bbolt.Open(path, 0o600, &bbolt.Options{
			Timeout: time.Second, InitialMmapSize: 64 << 20, FreelistType: bbolt.FreelistMapType,
		})
		if err != nil {
			return err
		}
		return s.db.View(s.readMeta)
	})
	if err != nil && s.db != nil {
		_ = s.db.Close()
	}
	if errors.Is(err, bbolterrors.ErrTimeout) {
		return nil, errLocked
	}
	return s, err
}

func (s *segment) readMeta(tx *bbolt.Tx) error {
	bucket := tx.Bucket(metaBucket)
	if bucket == nil {
		return nil
	}
	var m meta
	if err := json.Unmarshal(bucket.Get(metaBucket), &m); err != nil || m.Version != formatVersion {
		return fmt.Errorf("index format version %d is not %d", m.Version, formatVersion)
	}
	s.position, s.newest = m.Position, m.Newest
	last, _ := tx.Bucket(idBucket).Cursor().Last()
	s.highest.Store(new(string(last)))
	return nil
}

func (s *segment) write(b *batch) error {
	m := meta{Version: formatVersion, Position: b.position, Newest: s.newest}
	if len(b.attempts) > 0 && b.newest.After(m.Newest) {
		m.Newest = b.newest
	}
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	s.newest = m.Newest
	highest := *s.highest.Load()
	for id := range b.ids {
		highest = max(highest, id)
	}
	s.highest.Store(&highest)
	return guarded(func() error {
		return s.db.Update(func(tx *bbolt.Tx) error {
			ids, idErr := tx.CreateBucketIfNotExists(idBucket)
			attempts, attemptErr := tx.CreateBucketIfNotExists(attemptBucket)
			metas, metaErr := tx.CreateBucketIfNotExists(metaBucket)
			terms, termErr := tx.CreateBucketIfNotExists(termBucket)
			if err := errors.Join(idErr, attemptErr, termErr, metaErr); err != nil {
				return err
			}
			return errors.Join(b.put(ids, attempts), b.putTerms(terms), metas.Put(metaBucket, text))
		})
	})
}

// put inserts in key order. bbolt splits nodes only at commit, so any other order would take time quadratic in the
// size of the batch.
func (b *batch) put(ids, attempts *bbolt.Bucket) error {
	attempts.FillPercent = 0.95
	idOf := make(map[uuid.UUID]string, len(b.ids))
	for id, attempt := range b.ids {
		idOf[attempt] = id
	}
	for _, attempt := range slices.SortedFunc(maps.Keys(b.attempts), compare) {
		it := b.attempts[attempt]
		if err := attempts.Put(attempt[:], append(it[:], idOf[attempt]...)); err != nil {
			return err
		}
	}
	for _, id := range slices.Sorted(maps.Keys(b.ids)) {
		attempt := b.ids[id]
		if err := ids.Put([]byte(id), attempt[:]); err != nil {
			return err
		}
	}
	return nil
}

// find looks for the id, or if that is nil, for the attempt.
func (s *segment) find(id []byte, attempt uuid.UUID) (found uuid.UUID, it item, ok bool, err error) {
	if id != nil && string(id) > *s.highest.Load() {
		return found, it, false, nil
	}
	err = guarded(func() error {
		return s.db.View(func(tx *bbolt.Tx) error {
			ids := tx.Bucket(idBucket)
			found = attempt
			if ids == nil || (id != nil && copy(found[:], ids.Get(id)) == 0) {
				return nil
			}
			ok = copy(it[:], tx.Bucket(attemptBucket).Get(found[:])) == len(it)
			return nil
		})
	})
	return found, it, ok, err
}
