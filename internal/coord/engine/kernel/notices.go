package kernel

import (
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

type noticeKey struct {
	kind  protocol.NoticeKind
	agent string
}

type noticeState struct {
	last    time.Time
	repeats int
}

const noticeEvery = 30 * time.Second

// Notify sends a notice to the operators once the gate has opened.
func (k *Kernel) Notify(g Gate, notice protocol.Notice) {
	notice.Time = k.Now
	k.Emit(g, &Notice{notice})
}

// NotifyFolded is Notify for a lasting condition. For each kind and agent, it sends at most one notice in noticeEvery,
// and that notice counts the notices that were left out before it.
func (k *Kernel) NotifyFolded(g Gate, notice protocol.Notice) {
	key := noticeKey{notice.Kind, notice.Agent}
	state := k.notices[key]
	if state != nil && k.Now.Sub(state.last) < noticeEvery {
		state.repeats++
		return
	}
	if state != nil {
		notice.Repeats = state.repeats
	}
	k.notices[key] = &noticeState{last: k.Now}
	k.Notify(g, notice)
}
