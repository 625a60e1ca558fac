package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// BaselineBytes is the size of a plain publish.
const BaselineBytes = 200

const setUpTimeout = 20 * time.Second

// Deployment is a coordinator, agents that do nothing, and clients, each with a TCP connection
// of its own, in a namespace that lasts until Close.
type Deployment struct {
	config    Config
	dir       string
	namespace subjects.Namespace
	rig       *rig.Rig
	branches  []protocol.Branch
	steps     []protocol.Step
	clients   []client
	payload   []byte
}

// client uses one connection for both transactions and plain publishes.
type client struct {
	*coordinator.Client
	link *jetstream.Link
}

// Deploy starts a Deployment, which must be closed.
func Deploy(ctx context.Context, config Config) (*Deployment, error) {
	process.CollectLessOften()
	process.MakeRoomForSyncs()
	if err := config.validate(); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "syncpoint-bench-")
	if err != nil {
		return nil, err
	}
	d := &Deployment{
		config: config, dir: dir, namespace: subjects.Namespace("bench-" + strings.ToLower(rand.Text()[:8])),
		payload: []byte(strings.Repeat("x", BaselineBytes)),
	}
	ctx, cancel := context.WithTimeoutCause(ctx, setUpTimeout, fmt.Errorf("gave up after %s", setUpTimeout))
	defer cancel()
	if err := d.start(ctx); err != nil {
		return nil, process.WithStatus(process.ExitUnknown, errors.Join(err, d.Close()))
	}
	return d, nil
}

func (d *Deployment) start(ctx context.Context) error {
	login, err := d.login()
	if err != nil {
		return err
	}
	started, err := rig.New(ctx, d.dir, d.config.URLs, coordinator.Config{
		Namespace: d.namespace, Logger: d.config.Logger, Replicas: d.config.Replicas, TracerProvider: d.config.TracerProvider,
	}, login...)
	if err != nil {
		return err
	}
	d.rig = started
	for number := range d.config.Agents {
		name := "agent-" + strconv.Itoa(number+1)
		if _, _, err := rig.AddAgent(ctx, d.rig, name, Null(), agent.Config{}, HandleNothing); err != nil {
			return err
		}
		call := protocol.Call(name, "nothing", Move{Account: 4711 + number, Amount: 30})
		d.branches, d.steps = append(d.branches, call), append(d.steps, call.As(""))
	}
	for range d.config.Clients {
		initiator, err := d.rig.AddInitiator()
		if err != nil {
			return err
		}
		link, err := jetstream.New(initiator.Conn, d.namespace, d.config.Logger)
		if err != nil {
			return err
		}
		d.clients = append(d.clients, client{initiator.Client, link})
	}
	return d.clients[0].link.EnsureBaseline(ctx, jetstream.Storage{Replicas: d.config.Replicas})
}

// Rig gives the parts, to add to or to replace.
func (d *Deployment) Rig() *rig.Rig { return d.rig }

// Namespace gives the deployment's.
func (d *Deployment) Namespace() subjects.Namespace { return d.namespace }

// Client gives one of the clients, for operations of the caller's own.
func (d *Deployment) Client(number int) *coordinator.Client { return d.clients[number].Client }

// TwoPhase is an [Operation]: one transaction, from its submission until every agent has committed.
func (d *Deployment) TwoPhase(ctx context.Context, client int) error {
	// A lone agent would be handed the decision, and there would be no waves.
	result, err := d.clients[client].Submit(ctx, protocol.Transaction{
		Branches: d.branches, Options: protocol.Options{LastAgent: protocol.NoLastAgent},
	})
	if err == nil && !result.Finished {
		return fmt.Errorf("transaction %s was answered before its agents had finished, so it cannot be counted", result.ID)
	}
	return err
}

// Saga is an [Operation]: one saga, from its submission until its last step has completed.
func (d *Deployment) Saga(ctx context.Context, client int) error {
	_, err := d.clients[client].Saga(ctx, "", d.steps...)
	return err
}

// PlainPublish is an [Operation]: one durable publish of BaselineBytes.
func (d *Deployment) PlainPublish(ctx context.Context, client int) error {
	return d.clients[client].link.PublishBaseline(ctx, d.payload)
}

// Close stops everything, and deletes the files and the streams.
func (d *Deployment) Close() error {
	var err error
	if d.rig != nil {
		err = d.rig.Close()
	}
	if d.config.URLs != "" {
		// Only now is there nobody left who would make the streams again.
		err = errors.Join(err, d.deleteStreams())
	}
	return errors.Join(err, os.RemoveAll(d.dir))
}

func (d *Deployment) dialer() process.Dialer {
	return process.Dialer{URLs: d.config.URLs, Name: "coord bench", Access: d.config.Access, Logger: d.config.Logger}
}

// login tries the login once, as the rig would wait out a refusal in silence.
func (d *Deployment) login() ([]nats.Option, error) {
	if d.config.URLs == "" {
		return nil, nil
	}
	conn, err := d.dialer().Connect(nats.RetryOnFailedConnect(false))
	if refusal, ok := errors.AsType[*process.Refusal](err); ok {
		return nil, refusal
	}
	if err == nil {
		conn.Close()
	}
	return d.config.Access.Options()
}

func (d *Deployment) deleteStreams() error {
	conn, err := d.dialer().Connect()
	if err != nil {
		return err
	}
	defer conn.Close()
	if !conn.IsConnected() {
		return fmt.Errorf("cannot reach NATS to delete any streams of the namespace %s", d.namespace)
	}
	link, err := jetstream.New(conn, d.namespace, d.config.Logger)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), setUpTimeout)
	defer cancel()
	return link.DeleteNamespace(ctx)
}
