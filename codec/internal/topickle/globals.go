package topickle

import (
	"bytes"

	"pgjsonb-storaged/codec/pickle"
)

func (w *Writer) global(module, name string) { w.globalEntry(findGlobal(&w.seen, module, name)) }

func (w *Writer) globalEntry(entry seenID) {
	if w.wroteGetOfEntry(entry) {
		return
	}
	if w.flag(w.protocol >= 4, w.peek() != pickle.Global) {
		module, name := pickle.SplitGlobal(w.seen.values[entry].key)
		w.text(positionText, module)
		w.text(positionText, name)
		w.op(pickle.StackGlobal)
	} else {
		w.lineOp(pickle.Global, w.seen.values[entry].key)
	}
	w.seen.written(entry, w.put(0, positionGlobal))
}

func (w *Writer) lineOp(op pickle.Op, arg []byte) {
	w.out = append(append(append(w.out, byte(op)), arg...), '\n')
}

func (w *Writer) builtin(name string) { w.renamedGlobal("builtins", "__builtin__", name) }

// renamedGlobal writes a global of a module that Python 2 knew by another name.
func (w *Writer) renamedGlobal(module, oldModule, name string) {
	old := w.oldModules || w.protocol < 3
	observed := old
	if w.peek() == pickle.Global {
		observed = bytes.HasPrefix(w.ahead()[1:], []byte(oldModule+"\n"))
	}
	w.oldModules = w.flag(old, observed)
	if w.oldModules {
		module = oldModule
	}
	w.global(module, name)
}
