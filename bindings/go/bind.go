// From Go's values to a statement's parameters.

package freshet

// #include "freshet.h"
import "C"

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"math"
	"reflect"
	"strconv"
	"time"
	"unsafe"
)

// maxNesting bounds the pointers, Valuers and slices around a value, which may form a circle.
const maxNesting = 16

// bindAll makes a list that the caller frees, or nil for no arguments.
func bindAll(args []any) (*C.FreshetParams, error) {
	if len(args) == 0 {
		return nil, nil
	}
	var held cStrings
	defer held.free()
	params := C.freshet_params_new()
	for place, arg := range args {
		name := ""
		if named, ok := arg.(sql.NamedArg); ok {
			name, arg = named.Name, named.Value
		}
		value, err := simplify(arg, 0)
		if cName := held.optional(name); held.err != nil {
			err = held.err
		} else if err == nil {
			err = bind(params, cName, value)
		}
		if err != nil {
			C.freshet_params_free(params)
			return nil, ofParameter(err, name, place)
		}
	}
	return params, nil
}

func ofParameter(err error, name string, place int) error {
	failure, ok := err.(*Error)
	if !ok {
		return err
	}
	label, named := strconv.Itoa(place+1), *failure
	if name != "" {
		label = ":" + name
	}
	named.Message = "parameter " + label + ": " + failure.Message
	return &named
}

// A list is a slice, with its elements simplified.
type list struct {
	elementType C.uint32_t
	elements    []any
}

// simplify gives one of the types that bind knows.
func simplify(arg any, depth int) (any, error) {
	switch arg := arg.(type) {
	case nil, int64, float64, bool, string, time.Time, Decimal, Interval:
		return arg, nil
	case time.Duration:
		return Interval{Micros: arg.Microseconds()}, nil
	}
	if depth > maxNesting {
		return nil, invalid("a %T is nested more than %d deep", arg, maxNesting)
	}
	value := reflect.ValueOf(arg)
	kind := value.Kind()
	// A Valuer may have a value for its nil slice or map, but cannot be called through a nil pointer.
	if valuer, ok := arg.(driver.Valuer); ok && !(kind == reflect.Pointer && value.IsNil()) {
		inner, err := valuer.Value()
		if err != nil {
			return nil, err
		}
		return simplify(inner, depth+1)
	}
	switch {
	case (kind == reflect.Pointer || kind == reflect.Slice) && value.IsNil():
		return nil, nil
	case kind == reflect.Pointer:
		return simplify(value.Elem().Interface(), depth+1)
	case kind == reflect.Bool:
		return value.Bool(), nil
	case kind == reflect.String:
		return value.String(), nil
	case value.CanInt():
		return value.Int(), nil
	case value.CanUint() && value.Uint() > math.MaxInt64:
		return Decimal(strconv.FormatUint(value.Uint(), 10)), nil
	case value.CanUint():
		return int64(value.Uint()), nil
	case value.CanFloat():
		return value.Float(), nil
	case kind == reflect.Array && value.CanConvert(reflect.TypeFor[[16]byte]()):
		return value.Convert(reflect.TypeFor[[16]byte]()).Interface(), nil
	case kind == reflect.Slice:
		return simplifySlice(value, depth)
	}
	return nil, invalid("a %T is no SQL value. Give it a Value method, or pass it as JSON", arg)
}

func simplifySlice(slice reflect.Value, depth int) (any, error) {
	switch vector := reflect.TypeFor[Vector](); {
	case slice.Type() == reflect.TypeFor[json.RawMessage]():
		return slice.Interface(), nil
	case slice.Type().Elem().Kind() == reflect.Uint8:
		return slice.Bytes(), nil
	case slice.CanConvert(vector):
		return slice.Convert(vector).Interface(), nil
	}
	made := list{elements: make([]any, slice.Len())}
	for i := range made.elements {
		element, err := simplify(slice.Index(i).Interface(), depth+1)
		if err != nil {
			return nil, err
		}
		if made.elements[i] = element; element == nil {
			continue
		}
		own := elementType(element)
		if own == 0 || made.elementType != 0 && made.elementType != own {
			return nil, invalid("an array has one dimension, and elements of one type")
		}
		made.elementType = own
	}
	if made.elementType == 0 {
		made.elementType = declaredType(slice.Type().Elem())
	}
	return made, nil
}

// declaredType is for a slice that has no value to go by.
func declaredType(element reflect.Type) C.uint32_t {
	if element.Kind() == reflect.Pointer {
		element = element.Elem()
	}
	if element.Kind() == reflect.Slice && element.Elem().Kind() == reflect.Uint8 {
		return C.FRESHET_TYPE_BYTES
	}
	zero, _ := simplify(reflect.Zero(element).Interface(), maxNesting)
	if own := elementType(zero); own != 0 {
		return own
	}
	return C.FRESHET_TYPE_TEXT
}

// elementType is 0 for what an array cannot hold.
func elementType(value any) C.uint32_t {
	switch value.(type) {
	case bool:
		return C.FRESHET_TYPE_BOOLEAN
	case int64:
		return C.FRESHET_TYPE_INTEGER
	case float64:
		return C.FRESHET_TYPE_FLOAT
	case Decimal:
		return C.FRESHET_TYPE_DECIMAL
	case string:
		return C.FRESHET_TYPE_TEXT
	case []byte:
		return C.FRESHET_TYPE_BYTES
	case [16]byte:
		return C.FRESHET_TYPE_UUID
	case json.RawMessage:
		return C.FRESHET_TYPE_JSON
	case time.Time:
		return C.FRESHET_TYPE_TIMESTAMPTZ
	case Interval:
		return C.FRESHET_TYPE_INTERVAL
	}
	return 0
}

// start is where C finds a slice's items.
func start[Item, T any](items []T) *Item {
	if len(items) == 0 {
		return nil
	}
	return (*Item)(unsafe.Pointer(&items[0]))
}

func bind(params *C.FreshetParams, name *C.char, value any) error {
	switch value := value.(type) {
	case bool:
		return check(C.freshet_bind_boolean(params, name, C.bool(value)))
	case int64:
		return check(C.freshet_bind_integer(params, name, C.int64_t(value)))
	case float64:
		return check(C.freshet_bind_float(params, name, C.double(value)))
	case Decimal:
		return withString(string(value), func(digits *C.char) *C.FreshetError {
			return C.freshet_bind_decimal(params, name, digits)
		})
	case string:
		text := unsafe.Slice(unsafe.StringData(value), len(value))
		return check(C.freshet_bind_text(params, name, start[C.char](text), C.size_t(len(text))))
	case []byte:
		return check(C.freshet_bind_raw(params, name, start[C.uint8_t](value), C.size_t(len(value))))
	case [16]byte:
		return check(C.freshet_bind_uuid(params, name, start[C.uint8_t](value[:])))
	case json.RawMessage:
		return check(C.freshet_bind_json(params, name, start[C.char](value), C.size_t(len(value))))
	case time.Time:
		if seconds := value.Unix(); seconds <= math.MinInt64/1_000_000 || seconds >= math.MaxInt64/1_000_000 {
			return invalid("the year %d is out of range for a timestamp", value.Year())
		}
		_, offset := value.Zone()
		return check(C.freshet_bind_timestamptz(params, name, C.int64_t(value.UnixMicro()), C.int32_t(offset)))
	case Interval:
		return check(C.freshet_bind_interval(params, name, C.int32_t(value.Months), C.int32_t(value.Days), C.int64_t(value.Micros)))
	case Vector:
		return check(C.freshet_bind_vector(params, name, start[C.float](value), C.size_t(len(value))))
	case list:
		elements := C.freshet_params_new()
		defer C.freshet_params_free(elements)
		for _, element := range value.elements {
			if err := bind(elements, nil, element); err != nil {
				return err
			}
		}
		return check(C.freshet_bind_array(params, name, value.elementType, elements))
	}
	return check(C.freshet_bind_null(params, name))
}
