package codec_test

import (
	"fmt"
	"log"

	"pgjsonb-storaged/codec"
)

// This is the record that the package's documentation follows.
func Example() {
	record := "\x80\x03cshop\nPage\nq\x00." +
		"\x80\x03}q\x01(X\x05\x00\x00\x00titleq\x02X\x04\x00\x00\x00Homeq\x03X\x02\x00\x00\x00idq\x04K\x07u."

	row := codec.Encode([]byte(record))
	fmt.Printf("class:  %s.%s\n", row.ClassMod, row.ClassName)
	fmt.Printf("state:  %s\n", row.State)
	fmt.Printf("layout: % x\n", row.Layout)

	row.State = []byte(`{"id": 7, "title": "Home"}`) // as PostgreSQL returns it
	decoded, err := codec.Decode(row)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("same bytes:", string(decoded) == record)

	row.Layout = nil
	decoded, err = codec.Decode(row)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("without the layout: %s\n", codec.Encode(decoded).State)

	// Output:
	// class:  shop.Page
	// state:  {"title":"Home","id":7}
	// layout: 01 25 97 f1 b4 02 0a 01 01 01
	// same bytes: true
	// without the layout: {"id":7,"title":"Home"}
}
