.PHONY: fuzz-protocol

fuzz-protocol:
	for target in DecodePickle DecodeMsgpack UnpickleExtension ReadFrame; do \
		$(GO) test -run '^$$' -fuzz "^Fuzz$$target$$" -fuzztime $(FUZZTIME) ./zeoproto || exit; done
