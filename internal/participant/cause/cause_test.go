package cause

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"syscall"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
)

func TestACauseHasNoTextOfTheError(t *testing.T) {
	const secret = "4111-1111"
	for want, err := range map[string]error{
		"SQLSTATE 23505: a constraint is violated":      &pgconn.PgError{Code: "23505", Message: secret, Detail: secret},
		"SQLSTATE 42P01: a table does not exist":        errors.Join(errors.New(secret), &pgconn.PgError{Code: "42P01", Message: secret}),
		"SQLSTATE XX000: the database reports an error": &pgconn.PgError{Code: "XX000", Message: secret},
		"no SQLSTATE": &pgconn.PgError{Code: secret},
		"MySQL error 1062, SQLSTATE 23000: a constraint is violated": &mysql.MySQLError{
			Number: 1062, SQLState: [5]byte([]byte("23000")), Message: secret,
		},
		syscall.ECONNREFUSED.Error():                                        &url.Error{URL: secret, Err: syscall.ECONNREFUSED},
		"a host's name cannot be looked up":                                 &net.DNSError{Name: secret},
		"context deadline exceeded":                                         context.DeadlineExceeded,
		"the service answered 503":                                          Plain("the service answered 503"),
		"an error of type *errors.errorString, whose text `coord show` has": errors.New(secret),
	} {
		if got := Of(fmt.Errorf("card %s: %w", secret, err)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
