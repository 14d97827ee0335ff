// Storing a row's values in the caller's variables, for the direct API.

package freshet

import (
	"bytes"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
)

func scan(dest, value any) error {
	if direct[int64](dest, value) || direct[string](dest, value) || direct[float64](dest, value) {
		return nil
	}
	pointer := reflect.ValueOf(dest)
	if pointer.Kind() != reflect.Pointer || pointer.IsNil() {
		return fmt.Errorf("scanning needs a pointer that is not nil, and was given a %T", dest)
	}
	return store(pointer.Elem(), value)
}

// direct spares the usual cases the cost of reflection.
func direct[T any](dest, value any) bool {
	pointer, _ := dest.(*T)
	same, ok := value.(T)
	if ok = ok && pointer != nil; ok {
		*pointer = same
	}
	return ok
}

func store(to reflect.Value, value any) error {
	if scanner, ok := to.Addr().Interface().(sql.Scanner); ok {
		return scanner.Scan(driverValue(value))
	}
	kind := to.Kind()
	switch {
	case value == nil && (kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Interface):
		to.SetZero()
	case value == nil:
		return fmt.Errorf("NULL does not fit a %v. Scan it into a pointer or a sql.Null", to.Type())
	case reflect.TypeOf(value).AssignableTo(to.Type()):
		to.Set(reflect.ValueOf(value))
	case kind == reflect.Pointer:
		fresh := reflect.New(to.Type().Elem())
		if err := store(fresh.Elem(), value); err != nil {
			return err
		}
		to.Set(fresh)
	case kind == reflect.Slice:
		return storeSlice(to, value)
	default:
		if err := storeScalar(to, value); err != nil {
			return fmt.Errorf("the %T %.40q does not fit a %v", value, fmt.Sprint(value), to.Type())
		}
	}
	return nil
}

var errMisfit = errors.New("it does not fit")

func storeScalar(to reflect.Value, value any) error {
	switch kind := to.Kind(); {
	case kind == reflect.String:
		if vector, ok := value.(Vector); ok {
			value = strings.ReplaceAll(fmt.Sprint([]float32(vector)), " ", ",")
		}
		return coerce(driverValue(value), to.SetString, nil)
	case kind == reflect.Bool:
		return coerce(value, to.SetBool, nil)
	case to.CanInt():
		return coerce(whole(value), to.SetInt, to.OverflowInt)
	case to.CanUint():
		return coerce(whole(value), to.SetUint, to.OverflowUint)
	case to.CanFloat():
		return coerce(value, to.SetFloat, to.OverflowFloat)
	case kind == reflect.Array && reflect.TypeFor[[16]byte]().ConvertibleTo(to.Type()):
		text, _ := value.(string)
		if id, err := hex.DecodeString(strings.ReplaceAll(text, "-", "")); err == nil && len(id) == 16 {
			to.Set(reflect.ValueOf([16]byte(id)).Convert(to.Type()))
			return nil
		}
	}
	return errMisfit
}

// coerce converts by the rules of database/sql, which its Null type lends.
func coerce[T any](value any, set func(T), overflows func(T) bool) error {
	var converted sql.Null[T]
	if converted.Scan(value) != nil || overflows != nil && overflows(converted.V) {
		return errMisfit
	}
	set(converted.V)
	return nil
}

// whole writes a whole FLOAT with no exponent, and a whole DECIMAL with no fraction.
func whole(value any) any {
	switch value := value.(type) {
	case float64:
		if value == math.Trunc(value) {
			return strconv.FormatFloat(value, 'f', 0, 64)
		}
	case string:
		if digits, fraction, _ := strings.Cut(value, "."); strings.Trim(fraction, "0") == "" {
			return digits
		}
	}
	return value
}

func storeSlice(to reflect.Value, value any) error {
	elements, isArray := value.([]any)
	if !isArray && to.Type().Elem().Kind() == reflect.Uint8 {
		return coerce(driverValue(value), func(it []byte) { to.SetBytes(bytes.Clone(it)) }, nil)
	}
	if vector, ok := value.(Vector); ok {
		for _, float := range vector {
			elements = append(elements, float64(float))
		}
	} else if !isArray {
		return fmt.Errorf("a %T does not fit a %v", value, to.Type())
	}
	made := reflect.MakeSlice(to.Type(), len(elements), len(elements))
	for i, element := range elements {
		if err := store(made.Index(i), element); err != nil {
			return fmt.Errorf("element %d: %w", i+1, err)
		}
	}
	to.Set(made)
	return nil
}

// driverValue is a value as database/sql and any Scanner are given it.
func driverValue(value any) any {
	switch value := value.(type) {
	case Vector:
		return value.packed()
	case Interval:
		return value.String()
	}
	return value
}
