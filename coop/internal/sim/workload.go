package sim

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
)

// Request is one read or write, in bytes, through the node numbered Client.
type Request struct {
	Offset int64
	Length int32
	Client uint16
	Write  bool
}

// Workload is the requests to one volume.
type Workload struct {
	Requests []Request
	// Sealed makes the volume a read-only image. Otherwise there is one client, its owner.
	Sealed bool
	// WarmUp is the number of first requests that are not counted.
	WarmUp int

	ideals map[idealKey]misses
}

// A synthetic workload reads in chunks of this size.
const chunk = 16 << 10

// generator makes a workload over a number of chunks.
type generator struct {
	Workload
	*rand.Rand
	chunks int
}

func (g *generator) read(client, from, count int) {
	for i := range count {
		g.Requests = append(g.Requests, Request{Offset: int64(from+i) * chunk, Length: chunk, Client: uint16(client)})
	}
}

func (g *generator) warm() { g.WarmUp = len(g.Requests) }

var synthetic = map[string]func(*generator){
	// The whole set in order, over and over.
	"loop": func(g *generator) {
		for range 10 {
			g.read(0, 0, g.chunks)
		}
	},
	// Sixteen files in turn, each read twice over, with a one-off read after each.
	"clustered": func(g *generator) {
		file, fresh := g.chunks/16, g.chunks
		for i := range 6 * 16 {
			g.read(0, i%16*file, file)
			g.read(0, i%16*file, file)
			g.read(0, fresh, file/2)
			fresh += file / 2
		}
	},
	"uniform": func(g *generator) {
		g.read(0, 0, g.chunks)
		g.warm()
		for range 6 * g.chunks {
			g.read(0, g.IntN(g.chunks), 1)
		}
	},
	// Skewed reads, with a write for every three.
	"zipf": func(g *generator) {
		zipf, place := rand.NewZipf(g.Rand, 1.01, 16, uint64(g.chunks-1)), g.Perm(g.chunks)
		for range 10 * g.chunks {
			g.read(0, place[zipf.Uint64()], 1)
			g.Requests[len(g.Requests)-1].Write = g.IntN(4) == 0
		}
	},
	// A hot eighth of the set, counted only after a backup has read four times the set.
	"scan": func(g *generator) {
		hot := g.chunks / 8
		for range 8 * hot {
			g.read(0, g.IntN(hot), 1)
		}
		g.read(0, g.chunks, 4*g.chunks)
		g.warm()
		g.read(0, 0, hot)
	},
	// The experiment of CARDs: one node reads an image, and then another.
	"second-reader": func(g *generator) {
		g.Sealed = true
		g.read(0, 0, g.chunks)
		g.warm()
		g.read(1, 0, g.chunks)
	},
	// One node reads an image at random.
	"image": func(g *generator) {
		g.Sealed = true
		g.read(0, 0, g.chunks)
		g.warm()
		for range 6 * g.chunks {
			g.read(0, g.IntN(g.chunks), 1)
		}
	},
}

func checkSynthetic(name string, size int64) error {
	if synthetic[name] == nil {
		return fmt.Errorf("unknown workload %q: use %s", name, strings.Join(slices.Sorted(maps.Keys(synthetic)), ", "))
	}
	if size < 1<<20 || size > 32<<30 {
		return fmt.Errorf("a working set of %d bytes: use from 1 MiB to 32 GiB", size)
	}
	return nil
}

// Synthetic returns a built-in workload whose working set has this many bytes. It is the same every time.
func Synthetic(name string, size int64) (*Workload, error) {
	if err := checkSynthetic(name, size); err != nil {
		return nil, err
	}
	g := &generator{Rand: rand.New(rand.NewPCG(1, 2)), chunks: int(size / chunk)}
	synthetic[name](g)
	return &g.Workload, nil
}

// maxRequests bounds the memory of a workload, at 16 bytes each.
const maxRequests = 1 << 28

// Add appends a request.
func (w *Workload) Add(r Request) error {
	if len(w.Requests) == maxRequests {
		return fmt.Errorf("more than %d requests: use a shorter trace or fewer clients", maxRequests)
	}
	w.Requests = append(w.Requests, r)
	return nil
}

// Shared returns the reads of w, made by each of several nodes in step, from a read-only image.
func (w *Workload) Shared(clients int) (*Workload, error) {
	shared := &Workload{Sealed: true}
	for i, r := range w.Requests {
		if i == w.WarmUp {
			shared.WarmUp = len(shared.Requests)
		}
		for client := 0; client < clients && !r.Write; client++ {
			r.Client = uint16(client)
			if err := shared.Add(r); err != nil {
				return nil, err
			}
		}
	}
	return shared, nil
}
