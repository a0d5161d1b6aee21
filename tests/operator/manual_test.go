package operator

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

var fenced = regexp.MustCompile("(?s)```(\\w*)\n(.*?)```")

// pages lists the manual, by paths from the repository's root.
func pages(t *testing.T) []string {
	docs, err := fs.Glob(os.DirFS(testenv.Root()), "docs/*.md")
	rig.Must(t, err)
	return append(docs, "README.md")
}

func anchors(markdown string) (all []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(fenced.ReplaceAllString(markdown, ""), -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		all = append(all, strings.ReplaceAll(words, " ", "-"))
	}
	return all
}

func TestLinksResolve(t *testing.T) {
	for _, page := range pages(t) {
		if page != "README.md" && !strings.Contains(source(t, "README.md"), "]("+page+")") {
			t.Errorf("the README does not list %s", page)
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(fenced.ReplaceAllString(source(t, page), ""), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(filepath.Join(testenv.Root(), target)); err != nil {
				t.Errorf("%s links to %s, which does not exist", page, target)
			} else if link[2] != "" && !slices.Contains(anchors(source(t, target)), link[2]) {
				t.Errorf("%s links to #%s, which is no heading of %s", page, link[2], target)
			}
		}
	}
}

// TestManualsCommandsExist gives each cardd command of the manual's examples to the
// parser, which refuses an unknown command or flag before it would print the help.
func TestManualsCommandsExist(t *testing.T) {
	t.Parallel()
	command := regexp.MustCompile(`(?m)^(?:sudo (?:-u cardd )?)?(?:bin/)?cardd ([^#|>&;\\\n]+)`)
	for _, page := range pages(t) {
		for _, block := range fenced.FindAllStringSubmatch(source(t, page), -1) {
			for _, line := range command.FindAllStringSubmatch(block[2], -1) {
				words := strings.Fields(line[1])
				output, err := exec.Command(rig.Binary(t), append(words, "--help")...).CombinedOutput()
				if err != nil || strings.Contains(string(output), " COMMAND [flags]") {
					t.Errorf("%s: cardd %s: %v\n%.200s", page, line[1], err, output)
				}
			}
		}
	}
}
