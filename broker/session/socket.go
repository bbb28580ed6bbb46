package session

import (
	"net"
	"sync"
	"sync/atomic"
)

// socket lies between TLS and the network. It can put back the first byte, record
// a handshake, and turn the many writes of TLS records into one.
type socket struct {
	net.Conn
	first []byte
	// recording, if set, gets what is read.
	recording *recording

	// mu orders writes, since TLS also writes while it reads.
	mu       sync.Mutex
	gathered *[]byte
	// written counts the bytes given to Write.
	written atomic.Int64
}

func (s *socket) Read(p []byte) (n int, err error) {
	if n = copy(p, s.first); n > 0 {
		s.first = s.first[n:]
	} else {
		n, err = s.Conn.Read(p)
	}
	if s.recording != nil && len(s.recording.records) < maxRecording {
		s.recording.records = append(s.recording.records, p[:n]...)
	}
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.written.Add(int64(len(p))); s.gathered == nil {
		return s.Conn.Write(p)
	}
	*s.gathered = append(*s.gathered, p...)
	return len(p), nil
}

var gatherBuffers = sync.Pool{New: func() any { return new([]byte) }}

// gather holds back what is written until flush.
func (s *socket) gather() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.gathered, _ = gatherBuffers.Get().(*[]byte)
}

func (s *socket) flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	buffer := s.gathered
	_, err := s.Conn.Write(*buffer)
	s.gathered, *buffer = nil, (*buffer)[:0]
	gatherBuffers.Put(buffer)
	return err
}
