package httpapi

import (
	"cmp"
	"context"
	"encoding/json"
	"net"
	"net/http"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// signature is the part of a body that names the operator. A token is shared, and names nobody.
type signature struct {
	By string `json:"by"`
}

func (s *Server) operator(r *http.Request, signed signature) coordinator.Operator {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return s.client.Operator(cmp.Or(signed.By, "an HTTP caller at "+host))
}

// answer carries out a verb, and answers with the state after it.
func (s *Server) answer(w http.ResponseWriter, r *http.Request, verb func(context.Context) (protocol.Result, error)) error {
	result, err := within(r.Context(), s.config.Timeout, verb)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, result)
}

// readVerb gives the id that a verb is about, and fills its body.
func readVerb[T any](w http.ResponseWriter, r *http.Request, body *T) (string, error) {
	id, _, err := idOf(r)
	if err != nil {
		return "", err
	}
	return id, readJSON(w, r, body)
}

func (s *Server) plainVerb(verb func(coordinator.Operator, context.Context, string) (protocol.Result, error)) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		var body signature
		id, err := readVerb(w, r, &body)
		if err != nil {
			return err
		}
		return s.answer(w, r, func(ctx context.Context) (protocol.Result, error) { return verb(s.operator(r, body), ctx, id) })
	}
}

func (s *Server) force(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		signature
		Outcome protocol.Outcome `json:"outcome"`
	}
	id, err := readVerb(w, r, &body)
	if err != nil {
		return err
	}
	if body.Outcome != protocol.Committed && body.Outcome != protocol.RolledBack {
		return invalid(`say what to force: {"outcome": "committed"} or {"outcome": "rolled_back"}`)
	}
	return s.answer(w, r, func(ctx context.Context) (protocol.Result, error) {
		return s.operator(r, body.signature).Force(ctx, id, body.Outcome)
	})
}

func (s *Server) stepVerb(verb func(coordinator.Operator, context.Context, string, string) (protocol.Result, error)) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		var body struct {
			signature
			Step string `json:"step"`
		}
		id, err := readVerb(w, r, &body)
		if err != nil {
			return err
		}
		return s.answer(w, r, func(ctx context.Context) (protocol.Result, error) {
			return verb(s.operator(r, body.signature), ctx, id, body.Step)
		})
	}
}

func (s *Server) markDone(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		signature
		Step   string          `json:"step"`
		Result json.RawMessage `json:"result"`
	}
	id, err := readVerb(w, r, &body)
	if err != nil {
		return err
	}
	return s.answer(w, r, func(ctx context.Context) (protocol.Result, error) {
		return s.operator(r, body.signature).MarkDoneWith(ctx, id, body.Step, body.Result)
	})
}

func (s *Server) signal(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Name  string          `json:"name"`
		Value json.RawMessage `json:"value"`
	}
	id, err := readVerb(w, r, &body)
	if err != nil {
		return err
	}
	return s.answer(w, r, func(ctx context.Context) (protocol.Result, error) {
		return s.client.Signal(ctx, id, body.Name, body.Value)
	})
}

func (s *Server) acceptJournal(w http.ResponseWriter, r *http.Request) error {
	return s.silentVerb(w, r, coordinator.Operator.AcceptJournal)
}

func (s *Server) retire(w http.ResponseWriter, r *http.Request) error {
	return s.silentVerb(w, r, func(o coordinator.Operator, ctx context.Context) error { return o.Retire(ctx, r.PathValue("agent")) })
}

// silentVerb carries out a verb that has no result.
func (s *Server) silentVerb(w http.ResponseWriter, r *http.Request, verb func(coordinator.Operator, context.Context) error) error {
	var body signature
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), s.config.Timeout)
	defer cancel()
	if err := verb(s.operator(r, body), ctx); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (s *Server) complete(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Result json.RawMessage `json:"result"`
	}
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	return s.answer(w, r, func(ctx context.Context) (protocol.Result, error) {
		return s.client.Complete(ctx, r.PathValue("token"), body.Result)
	})
}

func (s *Server) refuse(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Message string `json:"message"`
	}
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	return s.answer(w, r, func(ctx context.Context) (protocol.Result, error) {
		return s.client.Refuse(ctx, r.PathValue("token"), body.Message)
	})
}
