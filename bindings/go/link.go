package freshet

// A relative LIBRARY_PATH depends on the folder that the linker runs in, and says nothing to the
// loader. So both are told where cargo puts the library, and the loader first looks beside the
// program. package.sh writes another such file for the library that it packs.

// #cgo LDFLAGS: -L${SRCDIR}/../../target/release -lfreshet
// #cgo linux LDFLAGS: -Wl,-rpath,$ORIGIN
// #cgo LDFLAGS: -Wl,-rpath,${SRCDIR}/../../target/release
// #cgo LDFLAGS: -Wl,-rpath,${SRCDIR}/../../target/debug
import "C"
