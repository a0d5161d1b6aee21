package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	maxBody = 8 << 20
	// callTimeout bounds a request that does not stream its progress, and drainTimeout one that may wait for a journal.
	callTimeout, drainTimeout = 5 * time.Minute, 24 * time.Hour
	progressInterval          = 200 * time.Millisecond
)

// An action answers with nil for no content, []byte for raw data, or a value
// to send as JSON.
type action func(r *http.Request) (any, error)

func (h *handler) call(act action) http.Handler { return h.callWithin(callTimeout, act) }

func (h *handler) callWithin(limit time.Duration, act action) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = h.begin(r)
		ctx, cancel := context.WithTimeout(r.Context(), limit)
		defer cancel()
		result, err := act(r.WithContext(ctx))
		err = explained(r, err)
		h.audit(r, err)
		allowWrite(w)
		if err != nil {
			writeFailure(w, err)
			return
		}
		switch result := result.(type) {
		case nil:
			w.WriteHeader(http.StatusNoContent)
		case []byte:
			w.Header().Set("Content-Type", "application/octet-stream")
			_, _ = w.Write(result)
		default:
			writeJSON(w, http.StatusOK, result)
		}
	})
}

func withBody[T any](act func(*http.Request, T) (any, error)) action {
	return func(r *http.Request) (any, error) {
		body, err := readBody[T](r)
		if err != nil {
			return nil, err
		}
		return act(r, body)
	}
}

// stream follows a long operation that has a JSON body.
func stream[T any](h *handler, act func(*http.Request, T, api.Progress) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = h.begin(r)
		body, err := readBody[T](r)
		if err != nil {
			h.audit(r, err)
			writeFailure(w, err)
			return
		}
		h.follow(w, r, func(progress api.Progress) error { return act(r, body, progress) })
	})
}

// follow runs a long operation and answers with a line of JSON for each step.
// The status line waits for the first step, so that a refusal gets its own.
func (h *handler) follow(w http.ResponseWriter, r *http.Request, act func(api.Progress) error) {
	send := func(e api.Event) {
		allowWrite(w)
		w.Header().Set("Content-Type", "application/x-ndjson")
		// A failed write cancels the request's context, and so the operation.
		_ = json.NewEncoder(w).Encode(e)
		_ = http.NewResponseController(w).Flush()
	}
	// The operation only stores its progress, so a slow client cannot hold it up.
	var latest atomic.Pointer[api.Event]
	finished := make(chan error, 1)
	go func() {
		finished <- act(func(done, total int64) { latest.Store(&api.Event{Done: done, Total: total}) })
	}()
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	var sent *api.Event
	var err error
	for running := true; running; {
		select {
		case err = <-finished:
			running = false
		case <-ticker.C:
			if e := latest.Load(); e != sent {
				send(*e)
				sent = e
			}
		}
	}
	err = explained(r, err)
	h.audit(r, err)
	var last api.Event
	if e := latest.Load(); e != nil {
		last = *e
	}
	switch {
	case err == nil:
		last.Finished = true
		send(last)
	case sent != nil:
		_, failure := failureOf(err)
		last.Error, last.Code = failure.Error, failure.Code
		send(last)
	default:
		allowWrite(w)
		writeFailure(w, err)
	}
}

// explained gives the reason in place of a bare cancellation, if the caller's token has ended or cannot be confirmed.
func explained(r *http.Request, err error) error {
	if cause := context.Cause(r.Context()); err != nil && (errors.Is(cause, api.ErrUnauthorized) || errors.Is(cause, fault.ErrNoQuorum)) {
		return cause
	}
	return err
}

// readBody decodes a JSON body. An empty one stands for an empty object.
func readBody[T any](r *http.Request) (body T, _ error) {
	data, err := io.ReadAll(io.LimitReader(r.Body, maxBody+1))
	if err != nil {
		return body, api.Errorf(api.ErrInvalid, "read the request: %w", err)
	}
	if len(data) > maxBody {
		return body, api.Errorf(api.ErrTooLarge, "the request is larger than %v; send less at a time", conf.Size(maxBody))
	}
	if data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff"))); len(data) == 0 {
		data = []byte("{}")
	}
	err = decodeStrictly(data, &body)
	return body, err
}

func decodeStrictly(data []byte, to any) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(to)
	if err == nil && decoder.InputOffset() != int64(len(data)) {
		err = errors.New("there is more after the first JSON value")
	}
	if err != nil {
		return api.Errorf(api.ErrInvalid, "bad request body: %.300s; /v1/openapi.json describes the JSON to send", strings.TrimPrefix(err.Error(), "json: "))
	}
	return nil
}

func allowWrite(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(transferTimeout))
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	data, err := json.Marshal(value)
	if err != nil {
		writeFailure(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(data, '\n'))
}
