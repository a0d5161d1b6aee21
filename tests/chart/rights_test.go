package chart

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

// rights has the sorted verbs for each resource.
type rights map[string]string

var (
	volumeRights = rights{
		"events":                                  "create patch",
		"persistentvolumes":                       "create delete get list patch watch",
		"persistentvolumeclaims":                  "get list update watch",
		"persistentvolumeclaims/status":           "patch",
		"csinodes.storage.k8s.io":                 "get list watch",
		"storageclasses.storage.k8s.io":           "get list watch",
		"volumeattachments.storage.k8s.io":        "get list patch watch",
		"volumeattachments.storage.k8s.io/status": "patch",
		"volumeattributesclasses.storage.k8s.io":  "get list watch",
		"leases.coordination.k8s.io":              "create get update",
	}
	snapshotRights = rights{
		"volumesnapshots.snapshot.storage.k8s.io":               "get list update watch",
		"volumesnapshotclasses.snapshot.storage.k8s.io":         "get list watch",
		"volumesnapshotcontents.snapshot.storage.k8s.io":        "get list patch watch",
		"volumesnapshotcontents.snapshot.storage.k8s.io/status": "patch update",
	}
	groupRights = rights{
		"volumegroupsnapshotclasses.groupsnapshot.storage.k8s.io":         "get list watch",
		"volumegroupsnapshotcontents.groupsnapshot.storage.k8s.io":        "get list patch watch",
		"volumegroupsnapshotcontents.groupsnapshot.storage.k8s.io/status": "patch update",
	}
)

var resourceRow = regexp.MustCompile(`(?m)^(\S+) +\[.*\] +\[.*\] +\[(.*)\]$`)

func (h home) rightsOf(t *testing.T, user string) rights {
	all := rights{}
	for _, row := range resourceRow.FindAllStringSubmatch(h.run(t, "kubectl", "auth", "can-i", "--list", "--namespace", namespace, "--as", user), -1) {
		all[row[1]] = strings.Join(slices.Sorted(strings.FieldsSeq(all[row[1]]+" "+row[2])), " ")
	}
	return all
}

// checkRights wants the controller to have just those beyond what any account has, and the node none.
func (h home) checkRights(t *testing.T, sets ...rights) {
	anyone := h.rightsOf(t, accounts+"stranger")
	want := maps.Clone(anyone)
	for _, set := range sets {
		maps.Copy(want, set)
	}
	testenv.Eventually(t, func() error { // the authorizer reads from a cache
		if got := h.rightsOf(t, accounts+"controller"); !maps.Equal(got, want) {
			return fmt.Errorf("the controller may\n%q, want\n%q", got, want)
		}
		return nil
	})
	if got := h.rightsOf(t, accounts+"node"); !maps.Equal(got, anyone) {
		t.Errorf("the node may %q, want %q", got, anyone)
	}
	for question, want := range map[string]string{
		"list persistentvolumeclaims --all-namespaces": "yes",
		"update leases --namespace=" + namespace:       "yes",
		"update leases --namespace=kube-system":        "no",
		"get secrets --namespace=" + namespace:         "no",
	} {
		args := append([]string{"auth", "can-i", "--as", accounts + "controller"}, strings.Fields(question)...)
		if got, err := output(h.command(t, "kubectl", args...)); strings.TrimSpace(got) != want {
			t.Errorf("may the controller %s? Got %q (%v), want %s", question, got, err, want)
		}
	}
}
