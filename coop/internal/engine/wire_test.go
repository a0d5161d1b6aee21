package engine

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

var geometry = store.NewGeometry(1024)

func sampleRequest() *request {
	return &request{
		flags: mayLoad, tag: tagOf(Options{Policy: "gms", Reliability: "low"}), layerKey: layerKey{id: layerID}, first: 3, stamp: 9,
		due: time.Second, count: 3, want: [maxCount]store.Mask{3, 0, 2}, minVersion: [maxCount]uint64{0, 0, 7},
	}
}

func sampleBatch() []byte {
	b, e := beginMessage(nil, wireVersion, kindBatch, geometry), &store.Entry{Key: store.Key{Layer: layerID, Block: 3}, Valid: 1, Tag: 3, Version: 8}
	for _, kind := range []byte{recordBlock, recordHeld, recordStale, recordBack} {
		b = appendRecord(b, kind, e, random(1, geometry.BlockSize()), geometry)
	}
	return endMessage(b)
}

func TestAGetAndItsAnswerSurviveTheWire(t *testing.T) {
	want, data := sampleRequest(), random(1, 3*geometry.BlockSize())
	message := want.append(nil, wireVersion, geometry)
	var q request
	if _, body, err := openMessage(message, geometry); err != nil || q.parse(body, geometry) != nil || q != *want {
		t.Fatalf("got %+v, error %v", q, err)
	}
	sent := answer{shared: true, contended: true, diskTime: time.Millisecond, valid: [maxCount]store.Mask{3, 0, 2}, how: [maxCount]uint8{wasRead, 0, yielded}}
	reply := sent.append(nil, message, &q, data, geometry)
	var got answer
	if err := got.parse(reply, message, &q, geometry); err != nil || got.valid != sent.valid || got.how != sent.how || got.diskTime != sent.diskTime {
		t.Fatalf("got %+v, error %v", got, err)
	}
	if !bytes.Equal(got.data, bytes.Join([][]byte{data[:1024], make([]byte, 512), data[2560:]}, nil)) {
		t.Error("the data is wrong, or a part that is not valid was sent")
	}
	room := make([]byte, 0, 2*len(data))
	space := answerSpace(room, &q, geometry)
	if copy(space, data); !bytes.Equal(sent.append(room, message, &q, space, geometry), reply) {
		t.Error("an answer that was built in place differs")
	}
	if miss := new(answer).append(nil, message, &q, data, geometry); cap(miss) >= geometry.BlockSize() {
		t.Errorf("a miss takes %d bytes of memory", cap(miss))
	}
	q.minVersion[2]++
	if got.parse(reply, q.append(nil, wireVersion, geometry), &q, geometry) == nil {
		t.Error("an answer was accepted for a later version than it was made for")
	}
}

func TestBlocksGoUnsummedOnlyWhereBothSidesCan(t *testing.T) {
	for _, c := range []struct {
		authenticated bool
		advert        string
		want          byte
	}{{true, " 2", headSummed}, {true, "", wireVersion}, {false, " 2", wireVersion}} {
		r := newRig(t, 2, mib, mib, func(config *Config) { config.Authenticated = c.authenticated })
		a, b := r.nodes[0], r.nodes[1]
		a.SetPeers(map[string]string{b.name: strings.TrimSuffix(b.Advert(), " 2") + c.advert})
		b.fault.Store(new(fault(func(_ context.Context, serve func() ([]byte, error)) ([]byte, error) {
			reply, err := serve()
			if len(reply) > maxHeader && reply[0] != c.want {
				t.Errorf("%+v: version %d", c, reply[0])
			}
			return reply, err
		})))
		if r.expect(a.sealed(""), r.data, 0); b.Stats().ServedBytes == 0 || a.Stats().PeerErrors != 0 {
			t.Errorf("%+v: %+v", c, a.Stats())
		}
	}
}

func TestAMismatchedPeerIsToldTheFix(t *testing.T) {
	message := sampleBatch()
	if _, _, err := openMessage(message, store.NewGeometry(4096)); err == nil || !strings.Contains(err.Error(), "cache.block_size") {
		t.Errorf("another block size: %v", err)
	}
	message[0] = headSummed + 1
	if _, _, err := openMessage(message, geometry); err == nil || !strings.Contains(err.Error(), "same release") {
		t.Errorf("another version: %v", err)
	}
}

// The targets add the checksum, which the fuzzer would never find.

func FuzzServe(f *testing.F) {
	for _, message := range [][]byte{sampleRequest().append(nil, wireVersion, geometry), sampleRequest().append(nil, headSummed, geometry), sampleBatch(), {0, 0, 0, 0}} {
		f.Add(message[:len(message)-4])
	}
	image := memdisk.New(10_000)
	c, err := New(Config{
		Memory: 64 * kib, BlockSize: geometry.BlockSize(),
		Source: func([16]byte) (backend.Disk, func(), error) { return image, func() {}, nil },
	})
	if err != nil {
		f.Fatal(err)
	}
	defer c.Close()
	f.Fuzz(func(t *testing.T, body []byte) {
		message := endMessage(bytes.Clone(body))
		quick, ok := c.TryServe("b", message, nil)
		reply, err := c.Serve(context.Background(), "b", message, nil)
		if !ok {
			quick = reply
		}
		for _, reply := range [][]byte{quick, reply} {
			if _, _, bad := openReply(reply, message); (bad == nil) != (err == nil) {
				t.Fatalf("Serve: %v, its reply: %v", err, bad)
			}
		}
	})
}

func FuzzReply(f *testing.F) {
	q := sampleRequest()
	message := q.append(nil, wireVersion, geometry)
	a := answer{valid: [maxCount]store.Mask{3}}
	for _, reply := range [][]byte{a.append(nil, message, q, make([]byte, 1024), geometry), appendReceipt(nil, message, status{}, [][16]byte{layerID})} {
		f.Add(reply[:len(reply)-4])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		reply := le.AppendUint32(bytes.Clone(body), replySum(body, message))
		var a answer
		if a.parse(reply, message, q, geometry) == nil && (a.valid[1] != 0 || len(a.data) > 2*geometry.BlockSize() || a.Room > policy.Steps) {
			t.Errorf("accepted %+v", a)
		}
		if _, shared, err := parseReceipt(reply, message); err == nil && len(shared) > maxShared {
			t.Errorf("accepted %d layers", len(shared))
		}
	})
}

func FuzzAdvert(f *testing.F) {
	f.Add("1 provider 4096 1048576 1024 32 8 2")
	f.Add("1 provider 4096 1048576 1024 32 8 2 2")
	f.Add("1 consumer -1 0")
	f.Fuzz(func(t *testing.T, text string) {
		if a, ok := parseAdvert(text); ok {
			if again, ok := parseAdvert(a.String()); !ok || again != a {
				t.Errorf("%+v came back as %+v", a, again)
			}
		}
	})
}
