package backup

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/testkit/s3test"
)

var _ interface {
	backend.Disk
	backend.Mapper
} = (*Image)(nil)

func TestAnImageFetchesLittleAndOnce(t *testing.T) {
	t.Parallel()
	const start, size = 9 << 40, 20 * mib
	s, data := newSite(t), random(1, size)
	info, _ := s.backUp("db@1", newDisk(16<<40).write(start, data), nil)
	s.gets, s.fetched = 0, 0
	image, err := s.node().OpenImage(t.Context(), info.ID)
	check(t, err)
	expect := func(off, length int) {
		got := make([]byte, length)
		if err := image.Read(got, start+int64(off)); err != nil || !bytes.Equal(got, data[off:off+length]) {
			t.Errorf("%d bytes at %d: %v", length, off, err)
		}
	}
	if expect(7*mib+1, 4*kib); s.gets != 3 || s.fetched > 2*chunkSize {
		t.Errorf("the first read took %d requests and %d bytes", s.gets, s.fetched)
	}
	for off := 0; off < size; off += 128 * kib {
		expect(off, 128*kib)
	}
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() {
			for range 100 {
				expect(rand.IntN(size-200*kib), rand.IntN(200*kib))
			}
		})
	}
	if readers.Wait(); s.gets > 30 || s.fetched > size+4*chunkSize {
		t.Errorf("%d requests fetched %d bytes", s.gets, s.fetched)
	}
	if run, mapped, err := image.Mapped(0, image.Size()); run != start || mapped || err != nil {
		t.Errorf("the first hole: %d, %v, %v", run, mapped, err)
	}
	if image.Read(make([]byte, 2), image.Size()-1) == nil || !errors.Is(image.Write(nil, 0), backend.ErrReadOnly) {
		t.Error("the image took a read past its end, or a write")
	}
}

func TestAStoreThatFailsOrHangsIsUnavailable(t *testing.T) {
	t.Parallel()
	s, d := newSite(t), fullDisk(1, mib)
	info, _ := s.backUp("db@1", d, nil)
	synctest.Test(t, func(t *testing.T) {
		var failing atomic.Bool
		mended := make(chan struct{})
		image, err := s.through(hooked{s.memoryStore, func(_, name string) error {
			if failing.Load() {
				return fault.ErrUnreachable
			}
			if strings.HasPrefix(name, packFolder) {
				<-mended
			}
			return nil
		}}).OpenImage(t.Context(), info.ID)
		check(t, err)
		for _, fails := range []bool{true, false} {
			failing.Store(fails)
			if err := image.Read(make([]byte, 1), 0); !errors.Is(err, backend.ErrUnavailable) || errors.Is(err, fault.ErrMedium) {
				t.Error(err)
			}
		}
		close(mended)
		check(t, d.matches(image))
	})
}

func TestTheBandwidthLimit(t *testing.T) {
	t.Parallel()
	config, d := s3test.Directory(t), fullDisk(1, 4*mib)
	config.Bandwidth = mib
	synctest.Test(t, func(t *testing.T) {
		r, began := Open(config, zap.NewNop()), time.Now()
		info, err := r.Create(t.Context(), d.info("db@1"), d, nil, nil)
		check(t, err)
		check(t, r.Verify(t.Context(), info, nil))
		check(t, restores(t.Context(), r, info.ID, d))
		if took := time.Since(began).Round(time.Second); took != 8*time.Second {
			t.Errorf("a backup and its verification took %v on the test's clock", took)
		}
	})
}

func TestABackupsLifeOnAFaultyServer(t *testing.T) {
	t.Parallel()
	server, ctx := s3test.Start(t), t.Context()
	config, proxy := server.Config(t), server.Proxy(t)
	config.Endpoint = proxy.Endpoint
	r, old := Open(config, zap.NewNop()), fullDisk(1, 10*mib)
	defer r.Close()
	proxy.Set(s3test.Every(4, s3test.Refuse(503, "SlowDown")))
	first, err := r.Create(ctx, old.info("db@1"), old, nil, nil)
	check(t, err)
	proxy.Set(s3test.Every(3, s3test.CutOff))
	d := everyOtherChunk(old)
	second, err := r.Create(ctx, d.info("db@2"), d, &first, nil)
	check(t, err)
	proxy.Set(s3test.ShortPages(2))
	check(t, r.Delete(ctx, first, false))
	if _, left := s3test.Objects(t, config); left > 10*mib+40*kib {
		t.Errorf("%d bytes are left", left)
	}
	proxy.Set(s3test.Every(3, s3test.Refuse(200, "InternalError")))
	check(t, restores(ctx, r, second.ID, d))
	check(t, r.Verify(ctx, second, nil))
}
