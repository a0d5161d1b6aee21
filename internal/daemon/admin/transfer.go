package admin

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
)

// CodeTrailer has the code of a download that fails after it has begun. The stream has the text.
const CodeTrailer = "Cardd-Code"

const (
	// maxImportLine leaves room for the longest allow list.
	maxImportLine = 256 << 10
	// lingerTimeout is how long a caller that is still sending has to read why it should stop.
	lingerTimeout = 2 * time.Second
)

// importVolume reads a line of JSON and an image, and reports progress meanwhile.
func (h *handler) importVolume(w http.ResponseWriter, r *http.Request) {
	r = h.begin(r)
	control := http.NewResponseController(w)
	_ = control.EnableFullDuplex() // HTTP/2 needs none
	w.Header().Set("Connection", "close")
	upload := &upload{ctx: r.Context(), body: r.Body, control: control}
	stop := context.AfterFunc(r.Context(), func() { _ = control.SetReadDeadline(time.Now()) })
	defer stop()
	body := bufio.NewReaderSize(upload, maxImportLine)
	request, err := readImportLine(body)
	h.follow(w, r, func(progress api.Progress) error {
		if err != nil {
			return err
		}
		return h.Volumes.Import(r.Context(), r.PathValue("name"), request, body, progress)
	})
	// Closing with unread data would reset the connection, and might destroy the answer.
	if _ = control.Flush(); upload.err == nil {
		_ = control.SetReadDeadline(time.Now().Add(lingerTimeout))
		_, _ = io.Copy(io.Discard, r.Body)
	}
}

func readImportLine(body *bufio.Reader) (request api.Import, _ error) {
	line, err := body.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) || errors.Is(err, io.EOF) {
		return request, api.Errorf(api.ErrInvalid, "the body must begin with one line of JSON of at most %v, such as {}", conf.Size(maxImportLine))
	} else if err != nil {
		return request, api.Errorf(api.ErrInvalid, "read the request: %w", err)
	}
	err = decodeStrictly(bytes.TrimSpace(line), &request)
	return request, err
}

// upload is a body of any length, in which each read has a deadline.
type upload struct {
	ctx     context.Context
	body    io.Reader
	control *http.ResponseController
	// err ends the deadlines: after the body, one that passed would cancel the request.
	err error
}

func (u *upload) Read(p []byte) (n int, _ error) {
	if u.err == nil {
		_ = u.control.SetReadDeadline(time.Now().Add(transferTimeout))
		u.err = u.ctx.Err()
	}
	if u.err == nil {
		n, u.err = u.body.Read(p)
	}
	return n, u.err
}

func (h *handler) downloadVolume(w http.ResponseWriter, r *http.Request) {
	r = h.begin(r)
	out := &download{w: w}
	request, err := readBody[api.Download](r)
	if err == nil {
		err = h.Volumes.Download(r.Context(), r.PathValue("name"), request.Snapshot, out)
	}
	h.audit(r, err)
	if allowWrite(w); err != nil && !out.begun {
		writeFailure(w, err)
	} else if err != nil {
		w.Header().Set(http.TrailerPrefix+CodeTrailer, CodeOf(err))
	}
}

// download is an answer of any length, in which each write has a deadline.
type download struct {
	w     http.ResponseWriter
	begun bool
}

func (d *download) Write(p []byte) (int, error) {
	if !d.begun {
		d.begun = true
		d.w.Header().Set("Content-Type", "application/octet-stream")
	}
	allowWrite(d.w)
	n, err := d.w.Write(p)
	if err == nil {
		err = http.NewResponseController(d.w).Flush()
	}
	return n, err
}
