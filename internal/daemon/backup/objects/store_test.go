package objects_test

import (
	"bytes"
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/testkit/s3test"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// exercise holds a store to the contract of objects.Store.
func exercise(t *testing.T, store objects.Store) {
	ctx, data := t.Context(), bytes.Repeat([]byte("0123456789"), 20000)
	names := []string{"a/1/x", "a/1/y", "a/2/x", "b/1.base", "b/1.started", "b/2.started"}
	for _, name := range slices.Backward(names) {
		must(t, store.Put(ctx, name, data))
	}
	for _, c := range [][4]int64{{0, 1 << 20, 0, 200000}, {13, 100, 13, 113}, {199990, 50, 199990, 200000}, {300000, 5, 0, 0}, {objects.Tail, 7, 199993, 200000}, {objects.Tail, 1 << 20, 0, 200000}} {
		if got, err := store.Get(ctx, names[0], c[0], make([]byte, c[1])); err != nil || !bytes.Equal(got, data[c[2]:c[3]]) {
			t.Errorf("%d bytes at %d: got %d, %v", c[1], c[0], len(got), err)
		}
	}
	for prefix, want := range map[string][]string{"": names, "a/": names[:3], "b/1.": names[3:5], "c/": nil} {
		var got []string
		must(t, store.List(ctx, prefix, func(o objects.Object) error {
			if got = append(got, o.Name); o.Size != int64(len(data)) || time.Since(o.Modified).Abs() > time.Hour {
				t.Errorf("listed %+v", o)
			}
			return nil
		}))
		if !store.ReplacesWhole() { // rclone, which also lists by time
			slices.Sort(got)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%q lists %q", prefix, got)
		}
	}
	for range 2 {
		must(t, store.Delete(ctx, names[2]))
	}
	if _, err := store.Get(ctx, names[2], 0, make([]byte, 1)); !errors.Is(err, objects.ErrMissing) {
		t.Errorf("a deleted object: %v", err)
	}
}

func refuses(t *testing.T, store objects.Store, want string) {
	t.Helper()
	_, get := store.Get(t.Context(), "a/b", 0, make([]byte, 1))
	for _, err := range []error{get, store.List(t.Context(), "a/", func(objects.Object) error { return nil })} {
		if !errors.Is(err, fault.ErrUnreachable) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), s3test.SecretKey) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestDirectory(t *testing.T) {
	t.Parallel()
	exercise(t, s3test.Open(t, s3test.Directory(t)))
	absent := s3test.Open(t, conf.Backup{URL: t.TempDir() + "/absent"})
	refuses(t, absent, "does not exist")
	if err := absent.Put(t.Context(), "a/b", nil); !errors.Is(err, fault.ErrUnreachable) {
		t.Errorf("an absent directory took an object: %v", err)
	}
}

func TestRclone(t *testing.T) {
	t.Parallel()
	store := s3test.Open(t, s3test.StartRclone(t, t.TempDir()).Config(t))
	if exercise(t, store); store.ReplacesWhole() {
		t.Error("rclone passes for a server that replaces an object whole")
	}
}

func TestBucket(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	run := func(name string, test func(*testing.T, conf.Backup)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, server.Config(t))
		})
	}
	behind := func(t *testing.T, config conf.Backup, fault s3test.Fault) objects.Store {
		proxy := server.Proxy(t)
		proxy.Set(fault)
		config.Endpoint = proxy.Endpoint
		return s3test.Open(t, config)
	}
	run("odd prefix", func(t *testing.T, config conf.Backup) {
		config.URL += "/a b+c&d=é"
		exercise(t, s3test.Open(t, config))
	})
	for name, fault := range map[string]s3test.Fault{
		"throttled":      s3test.Every(3, s3test.Refuse(503, "SlowDown")),
		"too many":       s3test.Every(3, s3test.Refuse(429, "")),
		"internal error": s3test.Every(3, s3test.Refuse(500, "InternalError")),
		"error in a 200": s3test.Every(2, s3test.Refuse(200, "InternalError")),
		"slow request":   s3test.Every(3, s3test.Refuse(400, "RequestTimeout")),
		"cut off":        s3test.Every(2, s3test.CutOff),
		"no answer":      s3test.Every(15, s3test.Hang),
		"pages":          s3test.ShortPages(1),
		"clock behind":   s3test.Skewed(3 * time.Hour),
		"clock ahead":    s3test.Skewed(-400 * 24 * time.Hour),
		"other region": func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if strings.Contains(r.Header.Get("Authorization"), "/eu-north-1/") {
				server.ServeHTTP(w, r)
				return
			}
			w.Header().Set("X-Amz-Bucket-Region", "eu-north-1")
			s3test.Refuse(301, "PermanentRedirect")(w, r, server)
		},
	} {
		run(name, func(t *testing.T, config conf.Backup) {
			store := behind(t, config, fault)
			objects.Hurry(store, 300*time.Millisecond, time.Minute)
			exercise(t, store)
		})
	}
	for want, fault := range map[string]s3test.Fault{
		"InternalError": s3test.Refuse(500, "InternalError"), "no answer": s3test.Hang, "have no access": s3test.Refuse(403, "AccessDenied"),
		"check backup.url": func(w http.ResponseWriter, r *http.Request, _ http.Handler) { http.NotFound(w, r) },
	} {
		run("for good: "+want, func(t *testing.T, config conf.Backup) {
			store := behind(t, config, fault)
			objects.Hurry(store, 50*time.Millisecond, time.Millisecond)
			refuses(t, store, want)
		})
	}
	run("deadline", func(t *testing.T, config conf.Backup) {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		if err := behind(t, config, s3test.Hang).Put(ctx, "a", []byte("a")); !errors.Is(err, fault.ErrUnreachable) {
			t.Error(err)
		}
	})
	run("listing with no end", func(t *testing.T, config conf.Backup) {
		store := behind(t, config, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			fmt.Fprint(w, "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>")
		})
		objects.Hurry(store, time.Minute, time.Millisecond)
		if err := store.List(t.Context(), "", nil); !errors.Is(err, fault.ErrUnreachable) {
			t.Errorf("part of a listing passed for the whole: %v", err)
		}
	})
	run("wrong credentials", func(t *testing.T, config conf.Backup) {
		store := s3test.Open(t, config)
		for _, pair := range [][2]string{{"nobody", s3test.SecretKey}, {s3test.AccessKey, "wrong"}} {
			must(t, os.WriteFile(config.CredentialsFile, fmt.Appendf(nil, "[default]\naws_access_key_id=%s\naws_secret_access_key=%s", pair[0], pair[1]), 0o600))
			refuses(t, store, "refuses the credentials")
		}
		must(t, os.WriteFile(config.CredentialsFile, fmt.Appendf(nil, "[default]\naws_access_key_id=%s\naws_secret_access_key=%s", s3test.AccessKey, s3test.SecretKey), 0o600))
		must(t, store.Put(t.Context(), "corrected", []byte("a")))
		if !store.ReplacesWhole() {
			t.Error("the server passes for one that writes in place")
		}
	})
	run("missing bucket", func(t *testing.T, config conf.Backup) {
		config.URL = "s3://absent/a"
		refuses(t, s3test.Open(t, config), "the bucket absent does not exist")
	})
	run("TLS", func(t *testing.T, config conf.Backup) {
		target, _ := url.Parse(server.Endpoint)
		front := httptest.NewUnstartedServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			r.Out.Host = r.In.Host
		}})
		front.Config.ErrorLog = log.New(io.Discard, "", 0)
		front.StartTLS()
		defer front.Close()
		config.Endpoint = front.URL
		refuses(t, s3test.Open(t, config), "backup.ca_file")
		config.CAFile = filepath.Join(t.TempDir(), "ca.pem")
		must(t, os.WriteFile(config.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw}), 0o600))
		exercise(t, s3test.Open(t, config))
	})
	t.Run("the server listens only on loopback", func(t *testing.T) {
		sockets, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", server.Pid))
		for i := range sockets {
			sockets[i], _ = os.Readlink(sockets[i])
		}
		seen := 0
		for _, protocol := range []string{"tcp", "tcp6", "udp", "udp6"} {
			table, _ := os.ReadFile("/proc/net/" + protocol)
			for line := range strings.Lines(string(table)) {
				if fields := strings.Fields(line); slices.Contains(sockets, "socket:["+fields[9]+"]") {
					if seen++; !strings.Contains(fields[1], "0100007F:") {
						t.Errorf("%s: %s", protocol, line)
					}
				}
			}
		}
		if seen == 0 {
			t.Error("found no socket")
		}
	})
}
