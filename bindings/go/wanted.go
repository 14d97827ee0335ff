// What a []byte stands for. Go programs hold JSON and packed vectors that way, and SQL converts
// BYTES to neither. So a statement that is given one is asked what it takes there.

package freshet

// #include "freshet.h"
import "C"

import "sync"

// Asking costs as much as planning, so answers are kept, within these bounds.
const (
	maxWanted      = 256
	maxWantedBytes = 64 << 10
)

// wantedTypes has the types of the parameters of recent statements.
type wantedTypes struct {
	mu    sync.Mutex
	bySQL map[string][]field
}

func (w *wantedTypes) get(query string) ([]field, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	types, ok := w.bySQL[query]
	return types, ok
}

func (w *wantedTypes) put(query string, types []field) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.bySQL == nil || len(w.bySQL) >= maxWanted {
		w.bySQL = map[string][]field{}
	}
	if len(query) <= maxWantedBytes {
		w.bySQL[query] = types
	}
}

func (w *wantedTypes) forget(query string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.bySQL, query)
}

func (w *wantedTypes) forgetAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.bySQL = nil
}

// wantedTypes asks a statement. It gives none for one that is wrong, whose run will say why.
func (c *connection) wantedTypes(query string) []field {
	if types, ok := c.wanted.get(query); ok {
		return types
	}
	types, _ := readSchema(func(out *C.struct_ArrowSchema) error {
		return c.use(func(object *C.FreshetConnection) error {
			return withString(query, func(text *C.char) *C.FreshetError {
				return C.freshet_parameter_types(object, text, out)
			})
		})
	})
	c.wanted.put(query, types)
	return types
}
