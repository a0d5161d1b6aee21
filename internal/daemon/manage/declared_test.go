package manage

import (
	"maps"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/label"
)

func TestAnEditChangesOnlyItsKeys(t *testing.T) {
	chap := &conf.CHAP{User: "vm", Secret: "a-long-enough-secret"}
	before := conf.Volume{Size: 4096, Settings: conf.Settings{Policy: "local", IOPS: 100, Write: "back"}}
	edited := conf.Volume{Size: 4096, Settings: conf.Settings{Policy: "local", IOPS: 200}}
	for story, test := range map[string]struct {
		declared map[string]string
		set      conf.Settings
		want     conf.Settings
	}{
		"declared by this release": {
			nil, conf.Settings{Policy: "gms", IOPS: 5, Write: "back", CHAP: chap}, conf.Settings{Policy: "gms", IOPS: 200, CHAP: chap},
		},
		"edited along with the upgrade": {
			map[string]string{"a": digest(before)},
			conf.Settings{Policy: "gms", IOPS: 100, Write: "back", CHAP: chap}, conf.Settings{Policy: "gms", IOPS: 200, CHAP: chap},
		},
		"its old keys cannot be worked out, so none is taken away": {
			map[string]string{"a": digest(before)},
			conf.Settings{Policy: "local", IOPS: 5, Write: "back", CHAP: chap}, conf.Settings{Policy: "local", IOPS: 200, Write: "back", CHAP: chap},
		},
	} {
		record := catalog.Volume{Declared: test.declared}
		if test.declared == nil {
			noteSettings(&record, "a", before)
		}
		record.Settings = test.set
		if noteSettings(&record, "a", edited); !sameSettings(record.Settings, test.want) {
			t.Errorf("%s: got %+v", story, record.Settings)
		}
	}

	record := catalog.Volume{Declared: map[string]string{"a": digest(before)}, Settings: conf.Settings{CHAP: chap}}
	noteSettings(&record, "a", before)
	noteSettings(&record, "b", conf.Volume{Settings: conf.Settings{Policy: "local", Prefetch: "off"}})
	if !sameSettings(record.Settings, conf.Settings{Prefetch: "off", CHAP: chap}) {
		t.Errorf("after an upgrade and a new node with one more key: got %+v", record.Settings)
	}
}

func FuzzKeys(f *testing.F) {
	f.Add("chap=12 iops=34")
	f.Fuzz(func(t *testing.T, encoded string) {
		if keys := decodeKeys(encoded); !maps.Equal(keys, decodeKeys(encodeKeys(keys))) {
			t.Errorf("%q does not survive", encoded)
		}
	})
}

func TestAnEditChangesOnlyItsLabels(t *testing.T) {
	labelled := func(list string) conf.Settings {
		labels, err := label.Parse(list)
		if err != nil {
			t.Fatal(err)
		}
		return conf.Settings{Labels: labels}
	}
	var record catalog.Volume
	noteSettings(&record, "a", conf.Volume{Settings: labelled("team=shop,env=test,old=1")})
	record.Settings = labelled("team=lab,env=test,old=1,own=1")
	noteSettings(&record, "a", conf.Volume{Settings: labelled("team=shop,env=prod,new=1")})
	if got := label.Format(record.Settings.Labels); got != "env=prod,new=1,own=1,team=lab" {
		t.Errorf("got %s", got)
	}
}

func TestOnlyTheVeryFileThatANodeMadeCountsAsCreated(t *testing.T) {
	file := func(pool, home, object string) catalog.Layer {
		return catalog.Layer{ID: "top", Backend: "/data/db.img", Pool: pool, Name: "db.img", Stamp: catalog.Stamp{Home: home, Object: object}}
	}
	for story, test := range map[string]struct {
		entered, made catalog.Layer
		want          bool
	}{
		"one file":                       {file("", "h", "inode:1:5"), file("", "", "inode:1:5"), true},
		"one name in the pool":           {file("p", "", "inode:1"), file("p", "", "inode:1"), true},
		"a node that lacks the mount":    {file("", "h", "inode:1:5"), file("", "", "inode:2:6"), false},
		"no birth time outside the pool": {file("", "", "inode:1"), file("", "", "inode:1"), false},
		"no stamps":                      {file("", "", ""), file("", "", ""), false},
		"a copy of the pool":             {file("p", "", "inode:1:5"), file("p", "", "inode:2:6"), false},
	} {
		tx := catalog.Begin(catalog.Empty())
		tx.PutLayer(test.entered)
		test.made.Created = true
		if noteCreated(tx, catalog.Volume{Top: "top"}, []catalog.Layer{test.made}); tx.Layers["top"].Created != test.want {
			t.Errorf("%s: created is not %v", story, test.want)
		}
	}
}
