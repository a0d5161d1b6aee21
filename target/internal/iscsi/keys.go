package iscsi

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// pair is one key=value of a login or text request (RFC 7143, section 6.1).
type pair struct{ key, value string }

func parsePairs(text []byte) ([]pair, error) {
	const maxKey = 63
	var pairs []pair
	for field := range strings.SplitSeq(string(text), "\x00") {
		if field == "" {
			continue
		}
		key, value, ok := strings.Cut(field, "=")
		if !ok || key == "" || len(key) > maxKey {
			return nil, fmt.Errorf("%.64q is not key=value", field)
		}
		pairs = append(pairs, pair{key, value})
	}
	return pairs, nil
}

func appendPair(text []byte, key, value string) []byte {
	text = append(append(text, key...), '=')
	return append(append(text, value...), 0)
}

// params are the outcome of negotiation.
type params struct {
	headerDigest, dataDigest  bool
	immediateData, initialR2T bool
	firstBurst, maxBurst      int
	maxSend, maxReceive       int // data bytes in one PDU
}

// defaultParams hold for keys that nobody offers (RFC 7143, section 13).
var defaultParams = params{
	immediateData: true, initialR2T: true,
	firstBurst: 64 << 10, maxBurst: 256 << 10,
	maxSend: defaultSegment, maxReceive: defaultSegment,
}

const (
	keySegment    = "MaxRecvDataSegmentLength"
	notUnderstood = "NotUnderstood"
)

// negotiate takes one operational key, and returns the answer, if it needs one.
func (p *params) negotiate(key, offer string) (answer string, err error) {
	const minLength, maxLength = 512, 1<<24 - 1
	var n int
	switch key {
	case "HeaderDigest":
		answer, err = firstOf(offer, "None", "CRC32C")
		p.headerDigest = answer == "CRC32C"
	case "DataDigest":
		answer, err = firstOf(offer, "None", "CRC32C")
		p.dataDigest = answer == "CRC32C"
	case "ImmediateData":
		answer, err = firstOf(offer, "Yes", "No")
		p.immediateData = answer == "Yes"
	case "InitialR2T":
		answer, err = firstOf(offer, "Yes", "No")
		p.initialR2T = answer == "Yes"
	case "DataPDUInOrder", "DataSequenceInOrder":
		answer = "Yes"
	case "IFMarker", "OFMarker":
		answer = "No"
	case "IFMarkInt", "OFMarkInt":
		answer = "Reject"
	case "TaskReporting":
		if answer, err = firstOf(offer, "RFC3720"); err != nil {
			return "Reject", nil
		}
	case keySegment:
		if n, err = number(offer, minLength, maxLength); err == nil {
			p.maxSend = n
		}
	case "MaxBurstLength":
		n, err = number(offer, minLength, maxLength)
		p.maxBurst = min(n, maxBurst)
		p.firstBurst = min(p.firstBurst, p.maxBurst)
		answer = strconv.Itoa(p.maxBurst)
	case "FirstBurstLength":
		n, err = number(offer, minLength, maxLength)
		p.firstBurst = min(n, maxFirstBurst, p.maxBurst)
		answer = strconv.Itoa(p.firstBurst)
	case "MaxConnections", "MaxOutstandingR2T":
		_, err = number(offer, 1, 65535)
		answer = "1"
	case "ErrorRecoveryLevel":
		_, err = number(offer, 0, 2)
		answer = "0"
	case "DefaultTime2Retain":
		_, err = number(offer, 0, 3600)
		answer = "0"
	case "DefaultTime2Wait":
		n, err = number(offer, 0, 3600)
		answer = strconv.Itoa(n)
	case "iSCSIProtocolLevel":
		n, err = number(offer, 0, 31)
		answer = strconv.Itoa(min(n, 1))
	case "InitiatorAlias":
	default:
		answer = notUnderstood
	}
	if err != nil {
		return "", fmt.Errorf("%s=%.64q: %w", key, offer, err)
	}
	return answer, nil
}

// firstOf picks the first value of a list that is supported.
func firstOf(list string, supported ...string) (string, error) {
	for value := range strings.SplitSeq(list, ",") {
		if slices.Contains(supported, value) {
			return value, nil
		}
	}
	return "", errors.New("offer " + strings.Join(supported, " or "))
}

func number(s string, low, high int) (int, error) {
	digits, hex := strings.CutPrefix(strings.ToLower(s), "0x")
	base := 10
	if hex {
		base = 16
	}
	n, err := strconv.ParseUint(digits, base, 31)
	if err != nil || int(n) < low || int(n) > high {
		return 0, fmt.Errorf("give a number from %d to %d", low, high)
	}
	return int(n), nil
}
