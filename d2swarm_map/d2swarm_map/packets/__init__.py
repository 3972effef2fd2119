"""Map packets for thin links: FS-VIP and MKCS-VIP (Dubois, Eudes and Frémont). See docs/methods/packets.md."""
