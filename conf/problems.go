package conf

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

const maxProblems = 20

type problem struct {
	line int
	text string
}

// checker gathers a file's problems, so that one run reports them all.
type checker struct {
	*Config
	problems []problem
	// values counts what was decoded, since aliases can multiply a small file.
	values int
}

func (k *checker) failLine(line int, format string, args ...any) {
	if len(k.problems) < maxProblems {
		k.problems = append(k.problems, problem{line, fmt.Sprintf(format, args...)})
	}
}

func (k *checker) fail(key, format string, args ...any) {
	k.failLine(k.line(key), "%s: %s", key, fmt.Sprintf(format, args...))
}

func (k *checker) check(key string, err error) {
	if err != nil {
		k.fail(key, "%v", err)
	}
}

func (k *checker) err() error {
	slices.SortStableFunc(k.problems, func(a, b problem) int { return a.line - b.line })
	var all []error
	for _, p := range k.problems {
		all = append(all, fmt.Errorf("%s: %s", k.place(p.line), p.text))
	}
	return errors.Join(all...)
}

// oneOf accepts a choice, or the empty string that stands for the default.
func oneOf(value string, choices ...string) error {
	if value == "" || slices.Contains(choices, value) {
		return nil
	}
	list := strings.Join(choices, ", ")
	if near := nearest(value, choices); near != "" {
		return fmt.Errorf("%.80q is not one of %s; did you mean %q?", value, list, near)
	}
	return fmt.Errorf("%.80q is not allowed; use one of %s", value, list)
}

// nearest returns the choice that word is probably a misspelling of, if any.
func nearest(word string, choices []string) string {
	if len(word) > 64 {
		return ""
	}
	word = strings.ToLower(word)
	best, bestDistance := "", 2+len(word)/4
	for _, choice := range choices {
		d := editDistance(word, choice)
		if d < bestDistance || d == bestDistance && len(word) > 2 && strings.HasPrefix(choice, word) {
			best, bestDistance = choice, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
