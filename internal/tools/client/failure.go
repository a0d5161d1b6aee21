package client

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"syscall"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// ErrUnreachable is the kind of error from a node that does not answer.
var ErrUnreachable = errors.New("unreachable")

// ErrNoRoute is the kind of error from a node of a release that lacks the route.
var ErrNoRoute = api.ErrNoRoute

// refusal is a failure that a node has answered with.
type refusal struct {
	failure api.Failure
	kind    error
}

func (r refusal) Error() string { return r.failure.Error }
func (r refusal) Unwrap() error { return r.kind }

// CodeOf is the code that the node gave a failure, or else that of its kind.
func CodeOf(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, ErrUnreachable):
		return "unreachable"
	}
	answered, _ := errors.AsType[refusal](err)
	return cmp.Or(answered.failure.Code, api.FailureOf(withFileKind(err)).Code)
}

// withFileKind gives a kind to the failure of a file on this host.
func withFileKind(err error) error {
	switch {
	case errors.Is(err, fs.ErrExist):
		return errors.Join(err, fault.ErrExists)
	case errors.Is(err, syscall.ENOSPC):
		return errors.Join(err, fault.ErrNoSpace)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, fs.ErrPermission):
		return errors.Join(err, api.ErrInvalid)
	}
	return err
}

func (c *Client) failure(response *http.Response) error {
	var failure api.Failure
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&failure) != nil || failure.Error == "" || failure.Code == "no_route" {
		switch response.StatusCode {
		case http.StatusNotFound:
			return api.Errorf(ErrNoRoute, "the server answered %q; upgrade the node to this version, or check that %s is cardd's", response.Status, c.address)
		case http.StatusMethodNotAllowed:
			return api.Errorf(api.ErrNoMethod, "the server answered %q; check that %s is cardd's, and of this version", response.Status, c.address)
		}
		return fmt.Errorf("the server answered %q; check that %s is cardd's, and of this version", response.Status, c.address)
	}
	switch {
	case response.StatusCode != http.StatusUnauthorized:
	case errors.Is(c.denied, fs.ErrPermission):
		failure.Error = fmt.Sprintf("this user may not manage the node (%v); use sudo, or the user that runs cardd", c.denied)
	case c.token == "" && c.denied == nil:
		failure.Error = "this needs a token; give what `cardd access create` printed with --token-file or $CARDD_TOKEN"
	}
	return refusal{failure, api.KindOf(response.StatusCode)}
}
