//go:build !purego

#include "textflag.h"

// A block is an 8 by 8 matrix of 16-byte cells, and G is the permutation P on each row and then on
// each column (RFC 9106, sections 3.5 and 3.6). Here each 16-byte lane of eight registers is one P.

// STEP is a += b + 2 * low(a) * low(b), and d ^= a.
#define STEP(XOR, a, b, d, t) \
	VPMULUDQ a, b, t; \
	VPADDQ   a, b, a; \
	VPADDQ   t, t, t; \
	VPADDQ   a, t, a; \
	XOR      a, d, d

// TURN moves the four words in (p, q) one place down, into (r, s).
#define TURN(p, q, r, s) \
	VPALIGNR $8, p, q, r; \
	VPALIGNR $8, q, p, s

#define PERMUTE(GB, a0, a1, b0, b1, c0, c1, d0, d1, t0, t1, t2, t3, t) \
	GB(a0, b0, c0, d0, t); \
	GB(a1, b1, c1, d1, t); \
	TURN(b0, b1, t0, t1);  \
	TURN(d1, d0, t2, t3);  \
	GB(a0, t0, c1, t2, t); \
	GB(a1, t1, c0, t3, t); \
	TURN(t1, t0, b0, b1);  \
	TURN(t2, t3, d0, d1)

#define GB512(a, b, c, d, t) \
	STEP(VPXORQ, a, b, d, t); VPRORQ $32, d, d; \
	STEP(VPXORQ, c, d, b, t); VPRORQ $24, b, b; \
	STEP(VPXORQ, a, b, d, t); VPRORQ $16, d, d; \
	STEP(VPXORQ, c, d, b, t); VPRORQ $63, b, b

// TRANSPOSE swaps the rows and columns of 4 by 4 cells.
#define TRANSPOSE(a, b, c, d) \
	VSHUFI64X2 $0x44, b, a, Z16;   \
	VSHUFI64X2 $0xee, b, a, Z17;   \
	VSHUFI64X2 $0x44, d, c, Z18;   \
	VSHUFI64X2 $0xee, d, c, Z19;   \
	VSHUFI64X2 $0x88, Z18, Z16, a; \
	VSHUFI64X2 $0xdd, Z18, Z16, b; \
	VSHUFI64X2 $0x88, Z19, Z17, c; \
	VSHUFI64X2 $0xdd, Z19, Z17, d

#define QUARTERS \
	TRANSPOSE(Z0, Z2, Z4, Z6);    \
	TRANSPOSE(Z1, Z3, Z5, Z7);    \
	TRANSPOSE(Z8, Z10, Z12, Z14); \
	TRANSPOSE(Z9, Z11, Z13, Z15)

#define EACH(DO) \
	DO(0, Z0); DO(64, Z1); DO(128, Z2); DO(192, Z3); DO(256, Z4); DO(320, Z5); DO(384, Z6); DO(448, Z7); \
	DO(512, Z8); DO(576, Z9); DO(640, Z10); DO(704, Z11); DO(768, Z12); DO(832, Z13); DO(896, Z14); DO(960, Z15)

#define LOAD512(at, r) VMOVDQU64 at(SI), r; VPXORQ at(DX), r, r
#define KEEP512(at, r) VPXORQ at(BX), r, Z16; VMOVDQU64 Z16, at(DI)
#define STORE512(at, r) VPXORQ at(DI), r, r; VMOVDQU64 r, at(DI)

// func mixAVX512(out, old, x, y *block)
TEXT ·mixAVX512(SB), NOSPLIT, $0-32
	MOVQ out+0(FP), DI
	MOVQ old+8(FP), BX
	MOVQ x+16(FP), SI
	MOVQ y+24(FP), DX
	EACH(LOAD512)
	EACH(KEEP512)
	QUARTERS
	PERMUTE(GB512, Z0, Z2, Z4, Z6, Z1, Z3, Z5, Z7, Z16, Z17, Z18, Z19, Z20)
	PERMUTE(GB512, Z8, Z10, Z12, Z14, Z9, Z11, Z13, Z15, Z16, Z17, Z18, Z19, Z20)
	QUARTERS
	PERMUTE(GB512, Z0, Z2, Z4, Z6, Z8, Z10, Z12, Z14, Z16, Z17, Z18, Z19, Z20)
	PERMUTE(GB512, Z1, Z3, Z5, Z7, Z9, Z11, Z13, Z15, Z16, Z17, Z18, Z19, Z20)
	EACH(STORE512)
	VZEROUPPER
	RET

// These shuffles of bytes rotate each word right by 24 and by 16 bits.
DATA rotations<>+0(SB)/8, $0x0201000706050403
DATA rotations<>+8(SB)/8, $0x0a09080f0e0d0c0b
DATA rotations<>+16(SB)/8, $0x0100070605040302
DATA rotations<>+24(SB)/8, $0x09080f0e0d0c0b0a
GLOBL rotations<>(SB), RODATA|NOPTR, $32

#define GB256(a, b, c, d, t) \
	STEP(VPXOR, a, b, d, t); VPSHUFD $0xb1, d, d; \
	STEP(VPXOR, c, d, b, t); VPSHUFB Y13, b, b;   \
	STEP(VPXOR, a, b, d, t); VPSHUFB Y14, d, d;   \
	STEP(VPXOR, c, d, b, t); VPADDQ b, b, t; VPSRLQ $63, b, b; VPXOR t, b, b

// LOADROWS puts two cells of two rows into (p, q), and gives out its share of them.
#define LOADROWS(at, p, q) \
	VMOVDQU    at(SI)(AX*1), Y8;           \
	VMOVDQU    (at+128)(SI)(AX*1), Y9;     \
	VPXOR      at(DX)(AX*1), Y8, Y8;       \
	VPXOR      (at+128)(DX)(AX*1), Y9, Y9; \
	VPERM2I128 $0x20, Y9, Y8, p;           \
	VPERM2I128 $0x31, Y9, Y8, q;           \
	VPXOR      at(BX)(AX*1), Y8, Y8;       \
	VPXOR      (at+128)(BX)(AX*1), Y9, Y9; \
	VMOVDQU    Y8, at(DI)(AX*1);           \
	VMOVDQU    Y9, (at+128)(DI)(AX*1)

#define STOREROWS(at, p, q) \
	VPERM2I128 $0x20, q, p, Y8;  \
	VPERM2I128 $0x31, q, p, Y9;  \
	VMOVDQU    Y8, at(CX)(AX*1); \
	VMOVDQU    Y9, (at+128)(CX)(AX*1)

#define ROWS(DO) DO(0, Y0, Y1); DO(32, Y2, Y3); DO(64, Y4, Y5); DO(96, Y6, Y7)
#define COLUMNS(DO) DO(0, Y0); DO(128, Y1); DO(256, Y2); DO(384, Y3); DO(512, Y4); DO(640, Y5); DO(768, Y6); DO(896, Y7)
#define LOAD256(at, r) VMOVDQU at(CX)(AX*1), r
#define STORE256(at, r) VPXOR at(DI)(AX*1), r, r; VMOVDQU r, at(DI)(AX*1)
#define FETCH(at, r) PREFETCHT0 at(DX)

// func mixAVX2(out, old, x, y *block)
TEXT ·mixAVX2(SB), 0, $1056-32
	MOVQ           out+0(FP), DI
	MOVQ           old+8(FP), BX
	MOVQ           x+16(FP), SI
	MOVQ           y+24(FP), DX
	EACH(FETCH)
	LEAQ           31(SP), CX
	ANDQ           $-32, CX
	VBROADCASTI128 rotations<>+0(SB), Y13
	VBROADCASTI128 rotations<>+16(SB), Y14
	XORQ           AX, AX

rows:
	ROWS(LOADROWS)
	PERMUTE(GB256, Y0, Y1, Y2, Y3, Y4, Y5, Y6, Y7, Y8, Y9, Y10, Y11, Y12)
	ROWS(STOREROWS)
	ADDQ $256, AX
	CMPQ AX, $1024
	JB   rows
	XORQ AX, AX

columns:
	COLUMNS(LOAD256)
	PERMUTE(GB256, Y0, Y1, Y2, Y3, Y4, Y5, Y6, Y7, Y8, Y9, Y10, Y11, Y12)
	COLUMNS(STORE256)
	ADDQ $32, AX
	CMPQ AX, $128
	JB   columns
	VZEROUPPER
	RET
