package sim

import (
	"fmt"
	"os"
	"testing"

	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/internal/trace"
)

func ld(p string) *Workload {
	r, _ := trace.Open(os.Getenv("TR")+p, "")
	w := &Workload{}
	for {
		q, err := r.Next()
		if err != nil {
			return w
		}
		w.Add(Request{Offset: q.Offset, Length: int32(q.Length), Write: q.Write})
	}
}


func run(w *Workload, c Config) string {
 c,_ = c.Complete()
 cl,_ := newCluster(w,c); defer cl.close()
 for i, r := range w.Requests { if i == w.WarmUp {cl.counts=counts{}}; cl.now++; cl.play(r) }
 n := cl.counts; t := float64(n.local+n.peer+n.disk)/100
 return fmt.Sprintf("%.1f/%.1f", float64(n.local)/t, float64(n.disk)/t)
}
func TestTune(t *testing.T) {
	if os.Getenv("TR") == "" { t.Skip() }
	w := ld("cloudphysics.csv.gz")
	a := &Workload{}
	for _, r := range w.Requests { e := (r.Offset+int64(r.Length)+4095)&^4095; r.Offset &^= 4095; r.Length = int32(e-r.Offset); a.Add(r) }
	c := Config{Nodes:4, Memory:128<<20}
	for _, x := range []int{0,1,3,8} { store.X = x
		fmt.Println(x, run(w,c), "aligned", run(a,c))
	}
	c.Replacement="lru"
	fmt.Println("lru", run(w,c), run(a,c))
}
