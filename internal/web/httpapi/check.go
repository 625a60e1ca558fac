package httpapi

import (
	"context"
	"net/http"
)

// verdict is the answer to a check that found nothing. What it does find is a problem, as for a submit.
type verdict struct {
	Valid bool `json:"valid"`
}

// check has a path of its own, so that no proxy or older server that drops a parameter can run the work.
func (s *Server) check(w http.ResponseWriter, r *http.Request) error {
	if _, err := queryOf(r); err != nil {
		return err
	}
	tx, err := transactionOf(w, r)
	if err != nil {
		return err
	}
	allowWait(w, s.config.Timeout)
	passed, err := within(r.Context(), s.config.Timeout, func(ctx context.Context) (verdict, error) {
		return verdict{Valid: true}, s.client.Check(ctx, tx)
	})
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, passed)
}
