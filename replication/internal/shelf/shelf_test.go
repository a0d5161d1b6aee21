package shelf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"testing"

	"pgregory.net/rapid"
)

func newShelf(t interface {
	Fatal(...any)
	Cleanup(func())
}, size int64,
) *Shelf {
	s, err := New(size)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func (s *Shelf) do(t *Tenant, r Request) ([]byte, error) {
	return Result(s.Serve(t, r.Encode(nil), nil), nil)
}

func pattern(seed, size int) []byte {
	p := make([]byte, size)
	for i := range p {
		p[i] = byte(seed + i%251)
	}
	return p
}

func TestShardsAreRightOrMissingAndLastingOnesStay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const size = 16 * pageSize
		s := newShelf(t, size)
		tenants := []*Tenant{nil, s.Admit(), s.Admit()}
		want := map[[2]int][]byte{}
		for step := range 60 {
			who, id := rapid.IntRange(0, 2).Draw(t, "tenant"), rapid.IntRange(0, 3).Draw(t, "id")
			r, key := Request{Lasting: who == 0, ID: uint64(id)}, [2]int{who, id}
			switch rapid.IntRange(0, 5).Draw(t, "op") {
			case 0:
				r.Op, r.A = Delete, 1
				_, _ = s.do(tenants[who], r)
				delete(want, key)
			case 1:
				s.SetLimit(rapid.Int64Range(0, 2*size).Draw(t, "limit"))
			default:
				r.Op, r.Data = Put, pattern(step, rapid.IntRange(1, 5*pageSize).Draw(t, "size"))
				if _, err := s.do(tenants[who], r); err == nil {
					want[key] = r.Data
				}
			}
			var held int64
			for key, data := range want {
				off := len(data) / 3
				got, err := s.do(tenants[key[0]], Request{Op: Get, ID: uint64(key[1]), A: uint64(off), B: uint64(len(data) - off)})
				if errors.Is(err, ErrMissing) && key[0] != 0 {
					continue
				}
				if held += Footprint(len(data)); !bytes.Equal(got, data[off:]) {
					t.Fatalf("shard %v is wrong: %v", key, err)
				}
			}
			if u := s.Usage(nil); u.Used != held || u.Used > max(u.Limit, u.Lasting) || u.Limit > size {
				t.Fatalf("%+v, with %d bytes held", u, held)
			}
		}
	})
}

func TestALogKeepsWhatIsNotFlushed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newShelf(t, 2<<20)
		batches, flushed := [][]byte{nil}, 0
		for n := 1; n <= 20; n++ {
			batches, flushed = append(batches, pattern(n, rapid.IntRange(1, 9000).Draw(t, "size"))), rapid.IntRange(flushed, n-1).Draw(t, "flushed")
			if _, err := s.do(nil, Request{Op: Append, ID: 1, A: uint64(n), B: uint64(flushed), Data: batches[n]}); err != nil {
				t.Fatal(err)
			}
			var want []byte
			for _, b := range batches[flushed+1:] {
				want = append(binary.BigEndian.AppendUint32(want, uint32(len(b))), b...)
			}
			got, err := s.do(nil, Request{Op: Fetch, ID: 1, A: uint64(flushed + 1)})
			if !bytes.Equal(got, want) || s.Usage(nil).Used > int64(len(want))+2*pageSize {
				t.Fatalf("after batch %d: %v, %+v", n, err, s.Usage(nil))
			}
		}
	})
}

func TestRefusals(t *testing.T) {
	s, data := newShelf(t, 1<<20), []byte("x")
	step := func(why string, r Request, want error) {
		t.Helper()
		if _, err := s.do(nil, r); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", why, err, want)
		}
	}
	step("a log that it never began", Request{Op: Append, ID: 1, A: 2, Data: data}, ErrMissing)
	step("the first batch", Request{Op: Append, ID: 1, A: 1, Data: data}, nil)
	step("a gap", Request{Op: Append, ID: 1, A: 3, Data: data}, ErrMalformed)
	step("a repeat", Request{Op: Append, ID: 1, A: 1, Data: data}, ErrMalformed)
	step("too much", Request{Op: Append, ID: 1, A: 2, B: 1, Data: make([]byte, 1<<20)}, ErrFull)
	step("what a refused batch would have dropped", Request{Op: Fetch, ID: 1, A: 1}, nil)
	step("a log with little room", Request{Op: Append, ID: 2, A: 1, Data: data}, ErrFull)
	step("sealing", Request{Op: Seal, ID: 1}, nil)
	step("a batch after that", Request{Op: Append, ID: 1, A: 2, Data: data}, ErrSealed)
	step("a shard", Request{Op: Put, ID: 3, Data: data}, nil)
	step("a read past its end", Request{Op: Get, ID: 3, A: 1, B: 1<<64 - 1}, ErrMalformed)
	s.Leave()
	step("a shard while leaving", Request{Op: Put, ID: 4, Data: data}, ErrLeaving)
	step("a read while leaving", Request{Op: Get, ID: 3, B: 1}, nil)
	if _, err := Result(s.Serve(nil, []byte{version + 1}, nil), nil); !errors.Is(err, ErrVersion) {
		t.Errorf("a later version: %v", err)
	}
}

func FuzzServe(f *testing.F) {
	for op := Ping; op <= List; op++ {
		f.Add(Request{Op: op, Lasting: true, ID: 1, A: 2, B: 1, Data: []byte("data")}.Encode(nil))
	}
	f.Fuzz(func(t *testing.T, request []byte) {
		s := newShelf(t, 2<<20)
		_, _ = s.do(nil, Request{Op: Append, ID: 1, A: 1, Data: pattern(0, 5000)})
		_, _ = s.do(nil, Request{Op: Put, ID: 1, Data: pattern(0, 5000)})
		if reply := s.Serve(s.Admit(), request, nil); len(reply) == 0 || reply[0] != 0 && len(reply) > 1 {
			t.Fatalf("the reply is %x", reply)
		}
		if r, err := Decode(request); err == nil && !bytes.Equal(r.Encode(nil), request) {
			t.Fatalf("%x encodes as %x", request, r.Encode(nil))
		}
	})
}
