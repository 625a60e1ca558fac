package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Notices prints the notices for operators as they come, until the context ends.
func (s *Session) Notices(ctx context.Context) error {
	ctx, err := s.connect(ctx)
	if err != nil {
		return err
	}
	subject := s.options.Namespace.OrDefault().Notice()
	subscription, err := s.conn.SubscribeSync(subject)
	if err == nil {
		err = s.conn.Flush()
	}
	if err == nil {
		s.notef("following %s; earlier notices are in the coordinator's log", subject)
	}
	for err == nil && s.out.Err() == nil {
		var msg *nats.Msg
		if msg, err = subscription.NextMsgWithContext(ctx); err == nil {
			s.printNotice(msg.Data)
		} else if errors.Is(err, nats.ErrSlowConsumer) {
			s.notef("notices came faster than they could be written, and some are missing")
			err = nil
		}
	}
	if refusal, ok := errors.AsType[*process.Refusal](context.Cause(ctx)); ok {
		return process.WithStatus(process.ExitUnknown, refusal)
	}
	if err != nil && ctx.Err() == nil {
		return process.WithStatus(process.ExitUnknown, fmt.Errorf("follow %s: %w", subject, err))
	}
	return s.written()
}

func (s *Session) printNotice(data []byte) {
	var notice protocol.Notice
	switch {
	case json.Unmarshal(data, &notice) != nil || notice.Kind == "":
		s.notef("skipped a message that is not a notice")
	case s.options.JSON:
		s.out.JSON(notice)
	default:
		s.out.Notice(notice)
	}
}
