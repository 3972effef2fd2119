"""Map packets for thin links: FS-VIP and MKCS-VIP (Dubois, Eudes and Frémont). See docs/packets.md."""
