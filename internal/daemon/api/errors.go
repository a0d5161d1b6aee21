package api

import "github.com/cardd/cardd/internal/leaf/fault"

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
