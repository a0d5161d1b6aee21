package api

import (
	"errors"
	"fmt"
)

// More kinds of failure, for a body over its limit and for a spent quota.
var (
	ErrTooLarge  = errors.New("too large")
	ErrOverQuota = errors.New("over quota")
)

// Errorf formats an error of the given kind, and keeps the kind's own words
// out of the message.
func Errorf(kind error, format string, args ...any) error {
	return kindError{kind, fmt.Errorf(format, args...)}
}

type kindError struct{ kind, cause error }

func (e kindError) Error() string   { return e.cause.Error() }
func (e kindError) Unwrap() []error { return []error{e.kind, e.cause} }
