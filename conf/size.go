package conf

import (
	"encoding/json"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Size is a number of bytes. In YAML, JSON and flags it may carry a unit.
type Size int64

const unitLetters = "KMGTPE"

var sizePattern = regexp.MustCompile(`^([0-9]{1,20}(?:\.[0-9]{1,20})?)[\s\p{Zs}]*(?:([KMGTPE])I?)?(?:B|BYTES?)?$`)

// ParseSize reads a size such as "4096", "1.5G", "1GiB" or "1 gb". Every unit
// is binary: G, GB and GiB all mean 2^30 bytes. A size that ends within a byte,
// such as 1.2T, is rounded up to a multiple of 512.
func ParseSize(text string) (Size, error) {
	match := sizePattern.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if match == nil {
		return 0, fmt.Errorf("%.80q is not a size; write a number and a unit, as in 512MiB or 1.5GiB", text)
	}
	number, _ := new(big.Rat).SetString(match[1])
	shift := 0
	if match[2] != "" {
		shift = 10 * (1 + strings.Index(unitLetters, match[2]))
	} else if !number.IsInt() {
		return 0, fmt.Errorf("%q is a fraction of a byte; add a unit, as in %sGiB", text, match[1])
	}
	bytes := new(big.Int).Lsh(number.Num(), uint(shift))
	if _, rest := bytes.QuoRem(bytes, number.Denom(), new(big.Int)); rest.Sign() != 0 {
		bytes.Lsh(bytes.Add(bytes.Rsh(bytes, 9), big.NewInt(1)), 9)
	}
	if !bytes.IsInt64() {
		return 0, fmt.Errorf("%q is too large; a size must be under 8EiB", text)
	}
	return Size(bytes.Int64()), nil
}

// ForSector finishes the rounding of ParseSize for a volume with larger sectors.
// A size under 1 MiB stays, since it more likely lacks its unit.
func (s Size) ForSector(sector int) Size {
	if sector != 4096 || s%512 != 0 || s < 1<<20 || s > 1<<62 {
		return s
	}
	return (s + 4095) &^ 4095
}

// String gives the size exactly, in the largest unit that divides it.
func (s Size) String() string {
	unit := ""
	for i := 0; s != 0 && s%1024 == 0; i++ {
		s, unit = s/1024, unitLetters[i:i+1]+"iB"
	}
	return strconv.FormatInt(int64(s), 10) + unit
}

// UnmarshalJSON accepts a number of bytes, or a string for ParseSize.
func (s *Size) UnmarshalJSON(data []byte) error {
	text := string(data)
	if text == "null" {
		return nil
	}
	if strings.HasPrefix(text, `"`) {
		if err := json.Unmarshal(data, &text); err != nil {
			return err
		}
	}
	size, err := ParseSize(text)
	if err == nil {
		*s = size
	}
	return err
}
