package trace

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

const sector = 512

type format struct {
	name    string
	columns string
	tick    time.Duration
	decode  func(*row) (r Request, ticks int64)
}

var formats = []format{
	{"cloudphysics", "version,time,op,size,lbn", time.Second, decodeCloudPhysics},
	{"msr", "timestamp,host,disk,type,offset,size,response", 100 * time.Nanosecond, decodeMSR},
	{"arc", "start count unused sequence", 0, decodeARC},
}

// The op is a SCSI operation code in hexadecimal.
func decodeCloudPhysics(f *row) (Request, int64) {
	op, err := strconv.ParseUint(strings.TrimPrefix(f.text(2), "0x"), 16, 8)
	if err != nil {
		f.err = fmt.Errorf("op %.20q is not a SCSI operation code such as 28 or 2a", f.text(2))
	}
	r := Request{Length: f.number(3, "size", MaxLength), Offset: f.number(4, "lbn", maxOffset/sector) * sector}
	switch op {
	case 0x08, 0x28, 0xa8, 0x88:
	case 0x0a, 0x2a, 0xaa, 0x8a:
		r.Write = true
	default:
		r.Length = 0
	}
	return r, f.number(1, "time", math.MaxInt64)
}

func decodeMSR(f *row) (Request, int64) {
	r := Request{Write: strings.EqualFold(f.text(3), "write")}
	if !r.Write && !strings.EqualFold(f.text(3), "read") {
		f.err = fmt.Errorf("type %.20q is neither Read nor Write", f.text(3))
	}
	r.Offset, r.Length = f.number(4, "offset", maxOffset), f.number(5, "size", MaxLength)
	return r, f.number(0, "timestamp", math.MaxInt64)
}

func decodeARC(f *row) (Request, int64) {
	return Request{
		Offset: f.number(0, "start", maxOffset/sector) * sector,
		Length: f.number(1, "count", MaxLength/sector) * sector,
	}, 0
}

func split(line string) []string {
	if strings.Contains(line, ",") {
		return strings.Split(line, ",")
	}
	return strings.Fields(line)
}

// detect goes by the number of columns, in which the formats differ.
func detect(line string) *format {
	for i, f := range formats {
		if len(split(line)) == len(split(f.columns)) && strings.Contains(line, ",") == strings.Contains(f.columns, ",") {
			return &formats[i]
		}
	}
	return nil
}

func (f *format) parse(line string) (r Request, ticks int64, err error) {
	fields := row{fields: split(line)}
	if len(fields.fields) != strings.Count(f.columns, ",")+strings.Count(f.columns, " ")+1 {
		return r, 0, fmt.Errorf("%d columns, where the %s format has %q", len(fields.fields), f.name, f.columns)
	}
	r, ticks = f.decode(&fields)
	return r, ticks, fields.err
}

// row is a line's fields and the first error in them.
type row struct {
	fields []string
	err    error
}

func (f *row) text(i int) string { return strings.Trim(f.fields[i], " \t\"") }

func (f *row) number(i int, name string, limit int64) int64 {
	n, err := strconv.ParseInt(f.text(i), 10, 64)
	if (err != nil || n < 0 || n > limit) && f.err == nil {
		f.err = fmt.Errorf("%s %.20q is not a whole number from 0 to %d", name, f.text(i), limit)
	}
	return n
}
