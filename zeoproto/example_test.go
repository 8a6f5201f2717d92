package zeoproto_test

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"strings"

	"pgjsonb-storaged/zeoproto"
)

const frameLimit = 1 << 20

// A server reads a frame, decodes the call in it, checks the arguments, and replies.
func Example() {
	// Four bytes of length, then a pickle of (7, False, "register", ("1", True)).
	connection := strings.NewReader("\x00\x00\x00\x1d" +
		"\x80\x03(K\x07\x89X\x08\x00\x00\x00registerX\x01\x00\x00\x001\x88\x86t.")

	frame, err := zeoproto.ReadFrame(connection, frameLimit)
	if err != nil {
		log.Fatal(err)
	}
	call, err := zeoproto.Pickle.Decode(frame)
	if err != nil {
		log.Fatal(err)
	}
	args := zeoproto.NewArgs(call.Args)
	storage, readOnly := args.Text(), args.Bool(false)
	if err := args.Err(); err != nil {
		log.Fatal(err)
	}
	fmt.Println(call.Method, storage, readOnly)

	reply := zeoproto.Pickle.AppendReply(nil, call.ID, nil)
	fmt.Printf("%q\n", reply)
	// Output:
	// register 1 true
	// "\x00\x00\x00\x15\x80\x03(K\aK\x00X\x06\x00\x00\x00.replyNt."
}

// Read all the arguments first, and check for an error once.
func ExampleArgs() {
	args := zeoproto.NewArgs(zeoproto.Tuple{[]byte("short"), int64(20)})
	_, _ = args.OID(), args.Int(1)
	fmt.Println(args.Err())
	fmt.Println(errors.Is(args.Err(), zeoproto.ErrBadArgument))
	// Output:
	// bad argument 1: expected an oid of 8 bytes, got 5 bytes
	// true
}

// A server also sends one-way calls, which get no reply.
func ExampleEncoding_AppendCall() {
	sent := zeoproto.Msgpack.AppendCall(nil, "info", zeoproto.Dict{{Key: "length", Value: 42}})

	frame, err := zeoproto.ReadFrame(bytes.NewReader(sent), frameLimit)
	if err != nil {
		log.Fatal(err)
	}
	call, err := zeoproto.Msgpack.Decode(frame)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(call.Method, call.Args, call.Async)
	// Output: info [[{length 42}]] true
}

// An error reaches the client as the name of a Python exception, and its arguments.
func ExampleEncoding_AppendError() {
	sent := zeoproto.Pickle.AppendError(nil, int64(7), errors.New("the disk is full"))

	frame, err := zeoproto.ReadFrame(bytes.NewReader(sent), frameLimit)
	if err != nil {
		log.Fatal(err)
	}
	reply, err := zeoproto.Pickle.DecodeValue(frame)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(reply)
	// Output: [7 2 .reply [ZODB.POSException.StorageError [the disk is full]]]
}

func ExamplePickleExtension() {
	stored, err := zeoproto.PickleExtension(zeoproto.Dict{{Key: "request", Value: "/news/edit"}})
	if err != nil {
		log.Fatal(err)
	}
	extension, err := zeoproto.UnpickleExtension(stored)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(extension.Get("request"))
	// Output: /news/edit true
}
