package controller

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

const (
	backupsAtOnce = 4
	// backupPatience lets a small backup end within the call that asks for it.
	backupPatience = 3 * time.Second
	// failureKept is how long a backup's failure waits for a caller to hear of it.
	failureKept = 10 * time.Minute
)

// backups has those that this process has cardd make. One that is cut off begins again when Kubernetes next asks.
type backups struct {
	life  context.Context
	turns chan struct{}
	mu    sync.Mutex
	jobs  map[claim.Snapshot]*backup
}

type backup struct {
	cancel func()
	// err is set before ended is closed.
	ended chan struct{}
	err   error
}

func backupPath(s claim.Snapshot) string { return client.Path("backups", s.Volume, s.Name) }

// noStore reads the failure of a request for a backup whose names are valid.
func noStore(err error) bool { return status.Code(err) == codes.InvalidArgument }

func (s *Service) lackingBackups(ctx context.Context, wanted []claim.Snapshot) ([]claim.Snapshot, error) {
	if len(wanted) == 0 {
		return nil, nil
	}
	whole, err := get[[]api.Backup](ctx, s, client.Path("backups"))
	return slices.DeleteFunc(wanted, func(one claim.Snapshot) bool {
		return slices.ContainsFunc(whole, func(b api.Backup) bool { return b.Name == one.ID() })
	}), err
}

// awaitBackups starts those that do not run, and returns those that are not whole after a moment. It leaves the failure
// of one that it starts to the next call: Kubernetes deletes no snapshot while every answer is an error.
func (s *Service) awaitBackups(ctx context.Context, wanted []claim.Snapshot) (lacking []claim.Snapshot, err error) {
	jobs, started := make([]*backup, len(wanted)), make([]bool, len(wanted))
	for i, one := range wanted {
		jobs[i], started[i] = s.backups.join(one, func(ctx context.Context) error {
			return translate(ctx, s.cardd.Stream(ctx, http.MethodPut, backupPath(one), func(api.Event) {}))
		})
	}
	ctx, cancel := context.WithTimeout(ctx, backupPatience)
	defer cancel()
	for i, job := range jobs {
		switch ended := job.await(ctx); {
		case !ended, job.err != nil && started[i]:
			lacking = append(lacking, wanted[i])
		case job.err != nil:
			s.backups.forget(wanted[i], job)
			err = job.err
		}
	}
	return lacking, err
}

func (job *backup) await(ctx context.Context) (ended bool) {
	select {
	case <-job.ended:
		return true
	case <-ctx.Done():
		return false
	}
}

func (b *backups) join(of claim.Snapshot, work func(context.Context) error) (_ *backup, started bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if job := b.jobs[of]; job != nil {
		return job, false
	}
	ctx, cancel := context.WithCancel(b.life)
	job := &backup{cancel: cancel, ended: make(chan struct{})}
	b.jobs[of] = job
	go func() {
		defer cancel()
		select {
		case b.turns <- struct{}{}:
			job.err = work(ctx)
			<-b.turns
		case <-ctx.Done():
			job.err = ctx.Err()
		}
		close(job.ended)
		if job.err == nil {
			b.forget(of, job)
		} else {
			time.AfterFunc(failureKept, func() { b.forget(of, job) })
		}
	}()
	return job, true
}

func (b *backups) forget(of claim.Snapshot, job *backup) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.jobs[of] == job {
		delete(b.jobs, of)
	}
}

// forbid ends a snapshot's backup, and lets no other begin until release.
func (b *backups) forbid(of claim.Snapshot) (release func()) {
	placeholder := &backup{cancel: func() {}, ended: make(chan struct{})}
	b.mu.Lock()
	running := b.jobs[of]
	b.jobs[of] = placeholder
	b.mu.Unlock()
	if running != nil {
		running.cancel()
		<-running.ended
	}
	return func() {
		placeholder.err = status.Error(codes.Aborted, "the snapshot is being deleted")
		close(placeholder.ended)
		b.forget(of, placeholder)
	}
}
