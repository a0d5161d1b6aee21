package events

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
)

// Events are stored and sent alike, as lines of text:
//
//	cardd events 1
//	CRC JSON
//	CRC JSON
//
// CRC is the CRC-32C of the record's JSON, in eight hex digits. A line stands
// alone, so damage or a torn end costs only the lines that it touches.
const (
	formatPrefix = "cardd events "
	formatLine   = formatPrefix + "1\n"
)

var (
	castagnoli     = crc32.MakeTable(crc32.Castagnoli)
	errOtherFormat = errors.New("the events are in a format of another release")
)

func checksum(encoded []byte) string { return fmt.Sprintf("%08x", crc32.Checksum(encoded, castagnoli)) }

func appendLines(to []byte, entries []*entry) []byte {
	for _, e := range entries {
		to = fmt.Appendf(to, "%s %s\n", checksum(e.encoded), e.encoded)
	}
	return to
}

// mergeLines adds the events of all sound lines, and counts the others.
func (l *Log) mergeLines(data []byte) (damaged int, _ error) {
	data, current := bytes.CutPrefix(data, []byte(formatLine))
	if !current && bytes.HasPrefix(data, []byte(formatPrefix)) {
		return 0, errOtherFormat
	}
	for line := range bytes.Lines(data) {
		sum, encoded, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte(" "))
		if string(sum) != checksum(encoded) || l.merge(bytes.Clone(encoded)) != nil {
			damaged++
		}
	}
	return damaged, nil
}
