package catalog

import (
	"errors"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/fault"
)

func TestOnlyGrowthIsRefused(t *testing.T) {
	shop := conf.Settings{Labels: map[string]string{"team": "shop"}}
	tx := Begin(Empty())
	tx.PutLayer(Layer{ID: "pooled", Pool: "p"})
	tx.PutVolume(Volume{Name: "db", ID: "1", Size: 100, Settings: shop})
	tx.PutVolume(Volume{Name: "other", ID: "2", Size: 100, Top: "pooled"})
	tx.PutQuota(Quota{Key: "team", Value: "shop", Bytes: new(int64(50))})
	tx.SetOverprovision(1.5)
	tx.NotePoolSize("p", 100)
	for story, test := range map[string]struct {
		volume Volume
		want   error
	}{
		"unchanged, over a lowered quota": {Volume{Name: "db", ID: "1", Size: 100, Settings: shop}, nil},
		"grown":                           {Volume{Name: "db", ID: "1", Size: 101, Settings: shop}, fault.ErrQuota},
		"labelled":                        {Volume{Name: "other", ID: "2", Size: 100, Settings: shop}, fault.ErrQuota},
		"a read-only clone":               {Volume{Name: "new", ID: "3", Size: 100, ReadOnly: true, Source: "db@a", Top: "pooled", Settings: shop}, nil},
		"up to the pool's limit":          {Volume{Name: "new", ID: "3", Size: 50, Top: "pooled"}, nil},
		"over it":                         {Volume{Name: "new", ID: "3", Size: 51, Top: "pooled"}, fault.ErrPoolLimit},
		"so large that a sum would wrap":  {Volume{Name: "new", ID: "3", Size: 1<<63 - 1, Settings: shop}, fault.ErrQuota},
		"outside the pool":                {Volume{Name: "new", ID: "3", Size: 1000}, nil},
	} {
		trial := Begin(tx.State)
		if err := trial.Provision(test.volume); !errors.Is(err, test.want) || trial.Change().Empty() != (err != nil) {
			t.Errorf("%s: got %v, want %v", story, err, test.want)
		}
	}
}
