package client

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/cardd/cardd/internal/daemon/admin"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/transfer"
)

// downloadTries bounds how often a volume that keeps moving is read anew.
const downloadTries = 5

// Import sends an image to become a new volume, and reports the node's progress.
func (c *Client) Import(ctx context.Context, name string, request api.Import, image transfer.Source, progress func(api.Event)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	body, pipe := io.Pipe()
	sent := make(chan error, 1)
	go func() {
		stream := transfer.NewEncoder(pipe)
		err := json.NewEncoder(pipe).Encode(request)
		if err == nil {
			err = transfer.Send(stream, image, func(_, _ int64) error { return ctx.Err() })
		}
		if err == nil {
			err = stream.Finish(nil)
		}
		sent <- err
		pipe.CloseWithError(err)
	}()
	defer body.Close()
	answer, err := c.do(ctx, http.MethodPost, Path("volumes", name, "import"), "application/octet-stream", body)
	if err == nil {
		defer answer.Body.Close()
		err = follow(answer.Body, progress)
	}
	select {
	case failure := <-sent:
		// An image that cannot be read is the cause of whatever else went wrong.
		if failure != nil && !errors.Is(failure, io.ErrClosedPipe) {
			return failure
		}
	default:
	}
	return err
}

// Download gives use a volume or its snapshot. If the volume moves meanwhile,
// use meets an error and is called again.
func (c *Client) Download(ctx context.Context, name, snapshot string, use func(transfer.Source) error) (err error) {
	for range downloadTries {
		if err = c.download(ctx, name, snapshot, use); !errors.Is(err, transfer.ErrAgain) {
			return err
		}
	}
	return api.Errorf(api.ErrConflict, "%w", err)
}

func (c *Client) download(ctx context.Context, name, snapshot string, use func(transfer.Source) error) error {
	answer, err := c.send(ctx, http.MethodPost, Path("volumes", name, "download"), api.Download{Snapshot: snapshot})
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	image, err := transfer.Decode(answer.Body)
	if err != nil {
		return err
	}
	if err = use(image); err == nil {
		return nil
	}
	_, _ = answer.Body.Read(make([]byte, 1)) // the trailer comes with the end
	if code := answer.Trailer.Get(admin.CodeTrailer); code != "" && !errors.Is(err, transfer.ErrAgain) {
		return refusal{failure: api.Failure{Error: err.Error(), Code: code}}
	}
	return err
}
