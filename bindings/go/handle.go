// Owning what C has made, so that nothing is used after it is freed.

package freshet

// #include <stdlib.h>
// #include "freshet.h"
import "C"

import (
	"context"
	"strings"
	"sync"
	"unsafe"
)

// A handle holds a C object until it is closed. Calls share it, and closing waits for them.
type handle[Pointer comparable] struct {
	mu     sync.RWMutex
	object Pointer
}

func (h *handle[Pointer]) use(call func(Pointer) error) error {
	h.mu.RLock()
	defer h.mu.RUnlock()
	if h.object == *new(Pointer) {
		return ErrClosed
	}
	return call(h.object)
}

// take hands over the object, which no call is using or will use. After the first time it is nil.
func (h *handle[Pointer]) take() (object Pointer) {
	h.mu.Lock()
	defer h.mu.Unlock()
	object, h.object = h.object, object
	return object
}

// cStrings are the strings of one call, which are freed together.
type cStrings struct {
	made []*C.char
	// err is set by a string with a zero byte, which C would take for its end.
	err error
}

func (s *cStrings) add(text string) *C.char {
	if strings.IndexByte(text, 0) >= 0 {
		s.err = invalid("SQL, a name or a location cannot hold a zero byte. Pass such text as a parameter")
	}
	s.made = append(s.made, C.CString(text))
	return s.made[len(s.made)-1]
}

// optional is NULL for the empty string.
func (s *cStrings) optional(text string) *C.char {
	if text == "" {
		return nil
	}
	return s.add(text)
}

func (s *cStrings) free() {
	for _, text := range s.made {
		C.free(unsafe.Pointer(text))
	}
}

func withString(text string, call func(*C.char) *C.FreshetError) error {
	var held cStrings
	defer held.free()
	made := held.add(text)
	if held.err != nil {
		return held.err
	}
	return check(call(made))
}

// A watch cancels its token when its context ends. With a context that cannot end, it has none.
type watch struct {
	token *C.FreshetCancelToken
	stop  func()
}

func newWatch(ctx context.Context) watch {
	if ctx.Done() == nil {
		return watch{stop: func() {}}
	}
	token, canceled := C.freshet_cancel_token_new(), make(chan struct{})
	forget := context.AfterFunc(ctx, func() {
		C.freshet_cancel(token)
		close(canceled)
	})
	return watch{token, func() {
		if !forget() {
			<-canceled
		}
		C.freshet_cancel_token_free(token)
	}}
}
