// Package problem answers HTTP requests with errors in the form of RFC 9457.
package problem

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// The codes that only HTTP has. The others are the protocol's.
const (
	Unauthorized     protocol.Code = "unauthorized"
	OperatorOnly     protocol.Code = "operator_only"
	ForeignHost      protocol.Code = "foreign_host"
	CrossSite        protocol.Code = "cross_site"
	MethodNotAllowed protocol.Code = "method_not_allowed"
	TooSlow          protocol.Code = "too_slow"
	TooLarge         protocol.Code = "too_large"
	Internal         protocol.Code = "internal"
)

var statuses = map[protocol.Code]int{
	protocol.CodeInvalid:     http.StatusBadRequest,
	Unauthorized:             http.StatusUnauthorized,
	OperatorOnly:             http.StatusForbidden,
	ForeignHost:              http.StatusForbidden,
	CrossSite:                http.StatusForbidden,
	protocol.CodeNotFound:    http.StatusNotFound,
	MethodNotAllowed:         http.StatusMethodNotAllowed,
	TooSlow:                  http.StatusRequestTimeout,
	protocol.CodeIDReused:    http.StatusConflict,
	protocol.CodeWrongState:  http.StatusConflict,
	TooLarge:                 http.StatusRequestEntityTooLarge,
	protocol.CodeBusy:        http.StatusTooManyRequests,
	Internal:                 http.StatusInternalServerError,
	protocol.CodeUnavailable: http.StatusServiceUnavailable,
	protocol.CodeUnknown:     http.StatusGatewayTimeout,
}

// Details is the body of an error. It has no type, since programs tell errors apart by Code.
type Details struct {
	Title  string        `json:"title"`
	Status int           `json:"status"`
	Code   protocol.Code `json:"code"`
	Detail string        `json:"detail"`
	ID     string        `json:"id,omitempty"`
}

// Writef answers with an error of the code.
func Writef(w http.ResponseWriter, code protocol.Code, format string, args ...any) {
	Write(w, &protocol.Error{Code: code, Message: fmt.Sprintf(format, args...)})
}

// Write answers with the error, whose code gives the status.
func Write(w http.ResponseWriter, err error) {
	details := Of(err)
	w.Header().Set("Content-Type", "application/problem+json")
	switch details.Code {
	case protocol.CodeBusy, protocol.CodeUnavailable:
		w.Header().Set("Retry-After", "1")
	case Unauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="syncpoint"`)
	}
	w.WriteHeader(details.Status)
	_ = json.NewEncoder(w).Encode(details) //nolint:errchkjson // It fails only if the caller has gone.
}

// Of describes an error.
func Of(err error) Details {
	details := Details{Code: Internal, Detail: err.Error()}
	if known, ok := errors.AsType[*protocol.Error](err); ok && statuses[known.Code] != 0 {
		details.Code, details.ID = known.Code, known.ID
	}
	details.Status = statuses[details.Code]
	details.Title = http.StatusText(details.Status)
	return details
}
