package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/cardd/cardd/internal/leaf/fault"
)

// Kinds of failure. They decide the HTTP status; test with errors.Is.
var (
	ErrInvalid     = fault.ErrInvalid
	ErrNotFound    = fault.ErrNotFound
	ErrConflict    = fault.ErrConflict
	ErrTooLarge    = fault.ErrTooLarge
	ErrUnavailable = fault.ErrUnavailable

	ErrUnauthorized = fault.ErrUnauthorized
	ErrForbidden    = fault.ErrForbidden
)

// Errorf is fault.Errorf.
func Errorf(kind error, format string, args ...any) error { return fault.Errorf(kind, format, args...) }

// Failure is the body of an answer that is not a success.
type Failure struct {
	Error string `json:"error"`
	Code  string `json:"code"`
}

// Kinds of failure of a request that matches no route.
var (
	ErrNoRoute  = errors.New("no such route")
	ErrNoMethod = errors.New("no such method")
)

// wideKinds decide the status, and the code of a failure that fault.Code has no narrower one for. Codes never change.
var wideKinds = []struct {
	kind   error
	status int
	code   string
}{
	{ErrUnauthorized, http.StatusUnauthorized, "unauthorized"},
	{ErrForbidden, http.StatusForbidden, "forbidden"},
	{ErrOnlyDownload, http.StatusUnprocessableEntity, "only_download"},
	{ErrInvalid, http.StatusBadRequest, "invalid"},
	{ErrNotFound, http.StatusNotFound, "not_found"},
	{ErrConflict, http.StatusConflict, "conflict"},
	{ErrTooLarge, http.StatusRequestEntityTooLarge, "too_large"},
	{ErrUnavailable, http.StatusServiceUnavailable, "unavailable"},
	{context.Canceled, http.StatusServiceUnavailable, "unavailable"},
	{context.DeadlineExceeded, http.StatusServiceUnavailable, "unavailable"},
	{ErrNoRoute, http.StatusNotFound, "no_route"},
	{ErrNoMethod, http.StatusMethodNotAllowed, "no_method"},
}

const codeInternal = "internal"

// StatusOf is the HTTP status of a failure.
func StatusOf(err error) int {
	for _, k := range wideKinds {
		if errors.Is(err, k.kind) {
			return k.status
		}
	}
	return http.StatusInternalServerError
}

// FailureOf gives an error its code.
func FailureOf(err error) Failure {
	code := fault.Code(err)
	for _, k := range wideKinds {
		if code == "" && errors.Is(err, k.kind) {
			code = k.code
		}
	}
	return Failure{Error: err.Error(), Code: cmp.Or(code, codeInternal)}
}

// KindOf is the inverse of StatusOf. It is nil for a status that has no kind.
func KindOf(status int) error {
	for _, k := range wideKinds {
		if k.status == status {
			return k.kind
		}
	}
	return nil
}

// Codes lists, in order, every code that the API answers with.
func Codes() []string {
	codes := append(fault.Codes(), codeInternal)
	for _, k := range wideKinds {
		codes = append(codes, k.code)
	}
	slices.Sort(codes)
	return slices.Compact(codes)
}
