package shard

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// checkNotifyObject returns an error, when a job starts, if its notify object could not be written when the job ends.
func (o *owner) checkNotifyObject(ctx context.Context, notify protocol.NotifyObject) error {
	switch {
	case notify.Bucket != "":
		return o.Link.CheckKey(ctx, notify.Bucket, notify.Key)
	case notify.Subject != "":
		// Unlike a transaction's messages, a notify object may go out over core NATS, so it needs no stream.
		if _, err := o.Link.CheckSubject(ctx, notify.Subject); !errors.Is(err, jetstream.ErrNoStream) {
			return err
		}
	case notify.File != "" && o.NotifyDir == "":
		return protocol.Errorf(protocol.CodeInvalid, "", "the coordinator has no folder for notify files: start it with --notify-dir")
	case notify.File != "":
		// A caller names a file, never a path.
		return subjects.CheckName("notify file", strings.ReplaceAll(notify.File, ".", "_"))
	}
	return nil
}

func (o *owner) writeNotifyObject(ctx context.Context, job *kernel.CloseJob, last protocol.JobCommit) error {
	notify, identification := job.Notify, []byte(last.CommitID)
	var err error
	switch {
	case notify.Bucket != "":
		err = o.Link.PutKey(ctx, notify.Bucket, notify.Key, identification)
	case notify.Subject != "":
		err = o.Link.PublishNotice(ctx, notify.Subject, job.Run.Run+"."+strconv.FormatUint(last.Number, 10), identification)
	default:
		err = o.appendToFile(notify.File, notifyLine{Job: job.Run.Name, Run: job.Run.Run, ID: last.ID, CommitID: last.CommitID})
	}
	if err != nil {
		return fmt.Errorf("write the notify object: %w", err)
	}
	return nil
}

type notifyLine struct {
	Job      string `json:"job"`
	Run      string `json:"run"`
	ID       string `json:"id"`
	CommitID string `json:"commit_id"`
}

func (o *owner) appendToFile(name string, entry notifyLine) (err error) {
	line, err := json.Marshal(entry)
	if err != nil {
		return err
	}
	line = append(line, '\n')
	if err := os.MkdirAll(o.NotifyDir, 0o750); err != nil {
		return err
	}
	root, err := os.OpenRoot(o.NotifyDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, root.Close()) }()
	file, err := root.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o640)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	tail := make([]byte, min(size, int64(len(line))))
	if _, err := file.ReadAt(tail, size-int64(len(tail))); err != nil {
		return err
	}
	switch {
	case bytes.Equal(tail, line):
		// An earlier owner wrote the line, and crashed before it ended the job.
	case len(tail) > 0 && tail[len(tail)-1] != '\n':
		_, err = file.Write(append([]byte{'\n'}, line...))
	default:
		_, err = file.Write(line)
	}
	return errors.Join(err, file.Sync())
}
