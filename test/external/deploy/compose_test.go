package deploy_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

func loadCompose(t *testing.T, environment types.Mapping) (*types.Project, error) {
	return loader.LoadWithContext(t.Context(), types.ConfigDetails{
		WorkingDir: "deploy/compose", ConfigFiles: types.ToConfigFiles([]string{"deploy/compose/compose.yaml"}), Environment: environment,
	})
}

func TestComposeCommitsATransferAndExportsItsTrace(t *testing.T) {
	t.Parallel()
	_, err := loadCompose(t, types.Mapping{})
	Equal(t, "it is refused without secrets", strings.Contains(fmt.Sprint(err), "required variable"), true)
	project, err := loadCompose(t, types.Mapping{
		"NATS_PASSWORD": "pnats", "POSTGRES_PASSWORD": "ppostgres", "SYNCPOINT_HTTP_TOKEN": "ptoken",
	})
	Succeeds(t, err)

	var traced sync.Map
	jaeger := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		spans, _ := io.ReadAll(r.Body)
		for _, span := range []string{"syncpoint.transaction", "process prepare"} {
			if strings.Contains(string(spans), span) {
				traced.Store(span, true)
			}
		}
	}))
	t.Cleanup(jaeger.Close)
	s, postgres := newSite(t), project.Services["postgres"]
	s.addresses[project.Services["jaeger"].Name+":4318"] = jaeger.Listener.Addr().String()
	s.startPostgres("postgres:5432", postgres.Volumes[0].Source, postgres.Command[1:]...)
	s.start(containerOf(t, project.Services["nats"]))
	s.awaitProbes()
	s.syncsEveryWrite("nats")
	for _, service := range project.Services {
		if service.Build != nil {
			Equal(t, "the Dockerfile", read(service.Build.Context+"/"+service.Build.Dockerfile), read("deploy/Dockerfile"))
			s.start(containerOf(t, service))
		}
		for _, port := range service.Ports {
			Equal(t, "where "+service.Name+" is published", port.HostIP, "127.0.0.1")
		}
	}
	s.transfers("coordinator", fmt.Sprint("http://127.0.0.1:", project.Services["coordinator"].Ports[0].Target), "ptoken")
	s.stop()
	for _, span := range []string{"syncpoint.transaction", "process prepare"} {
		_, exported := traced.Load(span)
		Equal(t, span+" was exported", exported, true)
	}
}

func containerOf(t *testing.T, service types.ServiceConfig) workload {
	check := service.HealthCheck.Test
	w := workload{host: service.Name, command: service.Command, files: map[string]string{}, probes: check[len(check)-1:]}
	if w.command == nil {
		w.command = imageCommand(t)
	}
	for name, value := range service.Environment {
		w.env = append(w.env, name+"="+*value)
	}
	for _, volume := range service.Volumes {
		if volume.Type == types.VolumeTypeBind {
			w.files[volume.Target] = read(volume.Source)
		} else {
			w.folders = append(w.folders, volume.Target)
		}
	}
	return w
}
