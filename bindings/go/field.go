// From Arrow's layouts to Go's values. Each SQL type has an Arrow type of its own, so a column's
// format says which it is.

package freshet

// #include "freshet.h"
import "C"

import (
	"bytes"
	"fmt"
	"math/big"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unsafe"
)

type array = C.struct_ArrowArray

// A field is a column, or the elements of an array.
type field struct {
	name    string
	sqlType string
	// driverType is that of the values that database/sql is given.
	driverType reflect.Type
	// These are zero but for a DECIMAL that has them.
	precision, scale int
	// read copies out a value that is not NULL, by its place in the array's buffers.
	read func(a *array, place int) any
}

func (f *field) value(a *array, index int) any {
	place := int(a.offset) + index
	if a.null_count != 0 && *a.buffers != nil && !bit(a, 0, place) {
		return nil
	}
	return f.read(a, place)
}

func names(fields []field) []string {
	all := make([]string, len(fields))
	for i, f := range fields {
		all[i] = f.name
	}
	return all
}

func fieldsOf(parent *C.struct_ArrowSchema) ([]field, error) {
	fields := make([]field, parent.n_children)
	for i := range fields {
		schema := unsafe.Slice(parent.children, len(fields))[i]
		f := &fields[i]
		f.name = C.GoString(schema.name)
		inner, err := fieldsOf(schema)
		if err == nil {
			err = f.setFormat(C.GoString(schema.format), inner)
		}
		if err != nil {
			return nil, err
		}
	}
	return fields, nil
}

func define[T any](f *field, sqlType string, read func(a *array, place int) T) {
	f.sqlType, f.driverType = sqlType, reflect.TypeFor[T]()
	f.read = func(a *array, place int) any { return read(a, place) }
}

func (f *field) setFormat(format string, inner []field) error {
	kind, detail, _ := strings.Cut(format, ":")
	switch kind {
	case "l":
		define(f, "INTEGER", cell[int64])
	case "g":
		define(f, "FLOAT", cell[float64])
	case "f":
		define(f, "FLOAT", cell[float32])
	case "b":
		define(f, "BOOLEAN", func(a *array, i int) bool { return bit(a, 1, i) })
	case "u":
		define(f, "TEXT", func(a *array, i int) string { return string(span[int32](a, i)) })
	case "U":
		define(f, "JSON", func(a *array, i int) string { return string(span[int64](a, i)) })
	case "z":
		define(f, "BYTES", func(a *array, i int) []byte { return bytes.Clone(span[int32](a, i)) })
	case "Z":
		define(f, "GEOMETRY", func(a *array, i int) []byte { return bytes.Clone(span[int64](a, i)) })
	case "w":
		define(f, "UUID", func(a *array, i int) string {
			id := cell[[16]byte](a, i)
			return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
		})
	case "tdD":
		define(f, "DATE", func(a *array, i int) time.Time {
			return time.Unix(int64(cell[int32](a, i))*86400, 0).UTC()
		})
	case "ttu":
		define(f, "TIME", func(a *array, i int) string { return clockText(uint64(cell[int64](a, i))) })
	case "tsu":
		define(f, "TIMESTAMP", func(a *array, i int) time.Time { return time.UnixMicro(cell[int64](a, i)).UTC() })
		if detail != "" {
			f.sqlType = "TIMESTAMPTZ"
		}
	case "tin":
		// Arrow's last part is in nanoseconds.
		define(f, "INTERVAL", func(a *array, i int) Interval {
			span := cell[Interval](a, i)
			span.Micros /= 1000
			return span
		})
		f.driverType = reflect.TypeFor[string]()
	case "d":
		f.setDecimal(detail)
	case "+w":
		size, _ := strconv.Atoi(detail)
		define(f, "VECTOR", func(a *array, i int) Vector {
			floats := child(a, 0)
			return slices.Clone(cells[float32](floats, 1, int(floats.offset)+i*size, size))
		})
		f.driverType = reflect.TypeFor[[]byte]()
	case "+l":
		define(f, inner[0].sqlType+"[]", func(a *array, i int) []any {
			ends := cells[int32](a, 1, i, 2)
			elements := make([]any, ends[1]-ends[0])
			for j := range elements {
				elements[j] = inner[0].value(child(a, 0), int(ends[0])+j)
			}
			return elements
		})
	default:
		problem := fmt.Sprintf("the Arrow format %q is newer than this package. Use the package that came with the library", format)
		return &Error{Kind: KindUnsupported, SQLState: "0A000", Message: problem}
	}
	return nil
}

// setDecimal takes "precision,scale". With ",256" after it, it is a DECIMAL that declares neither.
func (f *field) setDecimal(detail string) {
	var scale int
	fmt.Sscanf(detail, "%d,%d", &f.precision, &scale)
	if !strings.HasSuffix(detail, ",256") {
		f.scale = scale
		define(f, "DECIMAL", func(a *array, i int) string { return decimalText(cells[byte](a, 1, 16*i, 16), scale) })
		return
	}
	f.precision = 0
	define(f, "DECIMAL", func(a *array, i int) string {
		return strings.TrimSuffix(strings.TrimRight(decimalText(cells[byte](a, 1, 32*i, 32), scale), "0"), ".")
	})
}

// decimalText reads a little-endian integer in two's complement.
func decimalText(units []byte, scale int) string {
	units = bytes.Clone(units)
	slices.Reverse(units)
	number, sign := new(big.Int).SetBytes(units), ""
	if units[0] >= 0x80 {
		number.Sub(new(big.Int).Lsh(big.NewInt(1), uint(8*len(units))), number)
		sign = "-"
	}
	digits := fmt.Sprintf("%0*d", scale+1, number)
	whole := len(digits) - scale
	return strings.TrimSuffix(sign+digits[:whole]+"."+digits[whole:], ".")
}

func child(a *array, place int) *array {
	return unsafe.Slice(a.children, a.n_children)[place]
}

// cells views a part of a buffer. An empty buffer's pointer may be a small number, on which Go's
// runtime would stop, so it is never loaded.
func cells[T any](a *array, buffer, start, count int) []T {
	if count == 0 {
		return []T{}
	}
	first := (*T)(unsafe.Slice(a.buffers, a.n_buffers)[buffer])
	return unsafe.Slice(first, start+count)[start:]
}

func cell[T any](a *array, place int) T {
	return cells[T](a, 1, place, 1)[0]
}

func bit(a *array, buffer, place int) bool {
	return cells[byte](a, buffer, place/8, 1)[0]>>(place%8)&1 != 0
}

// span views the bytes of one value of text or binary.
func span[Offset int32 | int64](a *array, place int) []byte {
	ends := cells[Offset](a, 1, place, 2)
	return cells[byte](a, 2, int(ends[0]), int(ends[1]-ends[0]))
}
