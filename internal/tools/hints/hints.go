// Package hints reads lists of ranges, as people and spreadsheets write them.
package hints

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	maxRanges   = 1 << 20
	maxProblems = 10
)

var (
	spacedUnit = regexp.MustCompile(`(?i)(\d)[ \x{a0}]+([kmgtpe]i?b?|b|bytes?)\b`)
	header     = regexp.MustCompile(`(?i)^\W*(offset|off|start)(\W|_|bytes)+(length|len|size)(\W|_|bytes)*$`)
)

// Parse reads one range a line, each of which must lie within size bytes. Its
// error names the bad lines of the file called name.
func Parse(r io.Reader, name string, size int64) ([]api.Range, error) {
	var ranges []api.Range
	var problems []error
	lines, number := bufio.NewScanner(text.Decode(r)), 0
	for len(problems) < maxProblems && lines.Scan() {
		number++
		line, _, _ := strings.Cut(lines.Text(), "#")
		if strings.TrimFunc(line, isSeparator) == "" || len(ranges) == 0 && header.MatchString(line) {
			continue
		}
		if len(ranges) == maxRanges {
			return nil, fmt.Errorf("%s:%d: over %d ranges; split the file, or join ranges that touch", name, number, maxRanges)
		}
		if hint, err := parseLine(line, size); err != nil {
			problems = append(problems, fmt.Errorf("%s:%d: %w", name, number, err))
		} else {
			ranges = append(ranges, hint)
		}
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		problems = append(problems, fmt.Errorf("%s:%d: the line is too long; write one range a line", name, number+1))
	} else if err != nil {
		return nil, err
	}
	if len(problems) > 0 {
		return nil, errors.Join(problems...)
	}
	if len(ranges) == 0 {
		return nil, fmt.Errorf("%s holds no ranges; write an offset and a length on each line", name)
	}
	return ranges, nil
}

func isSeparator(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,;|"`, r) }

func parseLine(line string, size int64) (api.Range, error) {
	fields := strings.FieldsFunc(spacedUnit.ReplaceAllString(line, "$1$2"), isSeparator)
	if len(fields) != 2 {
		return api.Range{}, fmt.Errorf("%.80q is not a range; write an offset and a length, as in \"1048576 4096\" or \"1MiB, 4KiB\"", line)
	}
	offset, err := parseNumber(fields[0])
	if err != nil {
		return api.Range{}, err
	}
	length, err := parseNumber(fields[1])
	switch {
	case err != nil:
	case length == 0:
		err = errors.New("the length is 0; remove the line")
	case length > size-offset:
		err = fmt.Errorf("the range passes the end of the volume, at %d; offsets and lengths are in bytes", size)
	}
	return api.Range{Offset: offset, Length: length}, err
}

func parseNumber(field string) (int64, error) {
	if digits, ok := strings.CutPrefix(strings.ToLower(field), "0x"); ok {
		if n, err := strconv.ParseUint(digits, 16, 63); err == nil {
			return int64(n), nil
		}
	}
	size, err := conf.ParseSize(field)
	return int64(size), err
}
