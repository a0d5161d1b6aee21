package admin

import (
	"context"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
)

var watchBodies = []any{api.Status{}, api.History{}, api.BackupSummary{}}

func (*fakeNode) Record(api.Occurrence) {}

func (*fakeNode) History(context.Context, string, time.Duration, func(api.Occurrence) bool) (api.History, error) {
	return api.History{}, nil
}

func (*fakeNode) LabelsOf(string, string) (map[string]string, bool) { return nil, false }

type slowStore struct {
	api.Backups
	listings atomic.Int32
}

func (s *slowStore) ListBackups(context.Context) ([]api.Backup, error) {
	s.listings.Add(1)
	time.Sleep(5 * time.Second)
	return nil, api.ErrUnavailable
}

func TestImpatientCallersShareOneListingOfBackups(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var shared backupList
		var store slowStore
		var callers sync.WaitGroup
		for range 600 {
			callers.Go(func() {
				ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
				defer cancel()
				_, _ = shared.get(ctx, &store)
			})
			time.Sleep(100 * time.Millisecond)
		}
		if callers.Wait(); store.listings.Load() != 2 {
			t.Errorf("a minute of requests listed the store %d times", store.listings.Load())
		}
	})
}

func FuzzEventsQuery(f *testing.F) {
	f.Add("kind=fault,move&since=2026-12-25T22:00:00Z&limit=3&wait=20s&volume=db")
	f.Add("wait=2h&limit=-1&kind=&what=1")
	f.Fuzz(func(t *testing.T, text string) {
		query, _ := url.ParseQuery(text)
		if q, err := parseEventsQuery(query); err == nil && (q.limit < 0 || q.wait < 0 || q.wait > maxEventsWait) {
			t.Errorf("%q gives %+v", text, q)
		}
	})
}
