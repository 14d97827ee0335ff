// Reading an Arrow C stream. Its structs are in C's memory, since they hold pointers that Go's
// collector must not see.

package freshet

/*
#include <stdlib.h>
#include "freshet.h"

static int get_schema(struct ArrowArrayStream *s, struct ArrowSchema *out) { return s->get_schema(s, out); }
static int get_next(struct ArrowArrayStream *s, struct ArrowArray *out) { return s->get_next(s, out); }
static void free_stream(struct ArrowArrayStream *it) { if (it->release) it->release(it); free(it); }
static void free_schema(struct ArrowSchema *it) { if (it->release) it->release(it); free(it); }
static void free_array(struct ArrowArray *it) { if (it->release) it->release(it); free(it); }
*/
import "C"

import "unsafe"

type stream struct {
	object *C.struct_ArrowArrayStream
	fields []field
}

// zeroed makes a T in C's memory. Go's C.malloc never gives nil.
func zeroed[T any]() *T {
	size := unsafe.Sizeof(*new(T))
	memory := C.malloc(C.size_t(size))
	clear(unsafe.Slice((*byte)(memory), size))
	return (*T)(memory)
}

func openStream(open func(*C.struct_ArrowArrayStream) error) (*stream, error) {
	s := &stream{object: zeroed[C.struct_ArrowArrayStream]()}
	err := open(s.object)
	if err == nil {
		s.fields, err = readSchema(func(out *C.struct_ArrowSchema) error {
			return s.check(C.get_schema(s.object, out))
		})
	}
	if err != nil {
		s.release()
		return nil, err
	}
	return s, nil
}

func readSchema(fill func(*C.struct_ArrowSchema) error) ([]field, error) {
	schema := zeroed[C.struct_ArrowSchema]()
	defer C.free_schema(schema)
	if err := fill(schema); err != nil {
		return nil, err
	}
	return fieldsOf(schema)
}

func (s *stream) check(code C.int) error {
	if code == 0 {
		return nil
	}
	return check(C.freshet_stream_error(s.object))
}

// next copies out the rows of one batch, and says whether there was one.
func (s *stream) next() ([][]any, bool, error) {
	batch := zeroed[C.struct_ArrowArray]()
	defer C.free_array(batch)
	if err := s.check(C.get_next(s.object, batch)); err != nil || batch.release == nil {
		return nil, false, err
	}
	count, width := int(batch.length), len(s.fields)
	rows, values := make([][]any, count), make([]any, count*width)
	for i := range rows {
		rows[i] = values[i*width : (i+1)*width : (i+1)*width]
	}
	for place, field := range s.fields {
		column := child(batch, place)
		for i, row := range rows {
			row[place] = field.value(column, int(batch.offset)+i)
		}
	}
	return rows, true, nil
}

func (s *stream) release() { C.free_stream(s.object) }
