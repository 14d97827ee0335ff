// Go types for the SQL types that have none in the standard library.

package freshet

import (
	"database/sql/driver"
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Decimal is a parameter that is bound as an exact DECIMAL, such as "-12.50".
type Decimal string

// A Vector is a VECTOR. Any []float32 is bound as one.
type Vector []float32

// Scan reads a vector, or its floats packed in little-endian order. NULL is nil.
func (v *Vector) Scan(value any) error {
	switch value := value.(type) {
	case nil:
		*v = nil
	case Vector:
		*v = slices.Clone(value)
	case []byte:
		if len(value)%4 != 0 {
			return fmt.Errorf("%d bytes are no whole number of floats", len(value))
		}
		*v = make(Vector, len(value)/4)
		_, err := binary.Decode(value, binary.LittleEndian, []float32(*v))
		return err
	default:
		return fmt.Errorf("a %T is no vector", value)
	}
	return nil
}

func (v Vector) packed() []byte {
	packed, _ := binary.Append(nil, binary.LittleEndian, []float32(v))
	return packed
}

// An Array scans a SQL array through database/sql. For elements that may be NULL, T is a pointer or
// a [database/sql.Null]. The direct API scans into any slice.
type Array[T any] []T

// Scan reads an array. NULL is nil.
func (a *Array[T]) Scan(value any) error {
	return store(reflect.ValueOf((*[]T)(a)).Elem(), value)
}

// An Interval is an INTERVAL. Months and days are kept apart, since neither has one length.
type Interval struct {
	Months, Days int32
	Micros       int64
}

// String writes it as SQL does: "1 year 2 mons 3 days 04:05:06".
func (n Interval) String() string {
	var parts []string
	plus := ""
	for i, count := range []int32{n.Months / 12, n.Months % 12, n.Days} {
		if count == 0 {
			continue
		}
		part := fmt.Sprint(count, " ", []string{"year", "mon", "day"}[i])
		if count != 1 {
			part += "s"
		}
		if count > 0 {
			part, plus = plus+part, ""
		} else {
			plus = "+"
		}
		parts = append(parts, part)
	}
	if n.Micros < 0 {
		parts = append(parts, "-"+clockText(-uint64(n.Micros)))
	} else if n.Micros > 0 || parts == nil {
		parts = append(parts, plus+clockText(uint64(n.Micros)))
	}
	return strings.Join(parts, " ")
}

// Value is its text, for wrappers such as [database/sql.Null] that take only the standard types.
func (n Interval) Value() (driver.Value, error) { return n.String(), nil }

// Scan reads an interval, or the text that String gives.
func (n *Interval) Scan(value any) error {
	read, ok := value.(Interval)
	if text, isText := value.(string); isText {
		read = parseInterval(text)
		ok = read.String() == text
	}
	if !ok {
		return fmt.Errorf("%#v is no interval", value)
	}
	*n = read
	return nil
}

// parseInterval is right for what String writes. Any other text does not come back from its result.
func parseInterval(text string) (n Interval) {
	words := strings.Fields(text)
	for ; len(words) >= 2; words = words[2:] {
		count, _ := strconv.ParseInt(words[0], 10, 32)
		switch strings.TrimSuffix(words[1], "s") {
		case "year":
			n.Months += 12 * int32(count)
		case "mon":
			n.Months += int32(count)
		default:
			n.Days = int32(count)
		}
	}
	if len(words) == 1 {
		clock, _ := time.ParseDuration(strings.Replace(strings.Replace(words[0], ":", "h", 1), ":", "m", 1) + "s")
		n.Micros = clock.Microseconds()
	}
	return n
}

func clockText(micros uint64) string {
	seconds := micros / 1e6
	fraction := strings.TrimRight(fmt.Sprintf(".%06d", micros%1e6), "0")
	return strings.TrimSuffix(fmt.Sprintf("%02d:%02d:%02d%s", seconds/3600, seconds/60%60, seconds%60, fraction), ".")
}
