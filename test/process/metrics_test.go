package process

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

func TestBothCommandsServeTheirMetrics(t *testing.T) {
	t.Parallel()
	b := newBank(t)
	b.start()
	b.hear(b.submit(transfer{id: "paid", amount: 30}))
	for name, want := range map[string]string{
		coordinator: `syncpoint_outcome="committed",syncpoint_shard="0"} 1`,
		bankA:       `syncpoint_agent_task_duration_seconds_count{syncpoint_agent="` + bankA + `",syncpoint_answer="yes"`,
	} {
		eventually(t, func() error {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+b.processes[name].HTTP+"/metrics", nil)
			must(t, err)
			request.Close = true
			response, err := http.DefaultClient.Do(request)
			must(t, err)
			defer func() { _ = response.Body.Close() }()
			if text, err := io.ReadAll(response.Body); err != nil || !strings.Contains(string(text), want) {
				return fmt.Errorf("the metrics of %s do not have %s (status %d)", name, want, response.StatusCode)
			}
			return nil
		})
	}
}
